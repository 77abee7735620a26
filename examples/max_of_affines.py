"""Least squares that also pays for the worst of 200 scenarios."""

import cvxpy as cp
import numpy as np

import cvxsliding

rng = np.random.default_rng(0)
A = rng.standard_normal((3000, 600))
b = A @ rng.standard_normal(600) / 25 + 0.1 * rng.standard_normal(3000)
scenarios = rng.standard_normal((200, 600)) / 25

x = cp.Variable(600, name="x")
losses = scenarios @ x
prob = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 6000 + 0.5 * cp.max(losses)))

print(cvxsliding.explain(prob))
prob.solve(method="rf_sliding")
stats = prob.solver_stats.extra_stats
tied = np.count_nonzero(losses.value > losses.value.max() - 1e-5)
print(f"\n{prob.status}, value {prob.value:.8f}; {tied} scenarios tie for the worst")
print(f"{stats.gradient_evals} passes over A, {stats.inner_iters} cheap steps on the maximum")
