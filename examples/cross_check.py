"""A robust regression with constraints, solved here and by Clarabel."""

import cvxpy as cp
import numpy as np

import cvxsliding

rng = np.random.default_rng(0)
A = rng.standard_normal((1000, 200))
b = A[:, :10].sum(axis=1) + rng.standard_t(2, 1000)

x = cp.Variable(200)
cost = cp.sum(cp.huber(A @ x - b)) + 50 * cp.norm1(x)
prob = cp.Problem(cp.Minimize(cost), [x >= 0, cp.norm(x) <= 2.5])

comparison = cvxsliding.cross_check(prob)
print(comparison)
raise SystemExit(0 if comparison.agrees else 1)
