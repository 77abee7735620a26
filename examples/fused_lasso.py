"""The paper's fused lasso, by the default algorithm and by RF-ASSGS as published."""

import cvxpy as cp
import numpy as np

import cvxsliding

rows, columns = 3000, 1000
rng = np.random.default_rng(0)
A = rng.standard_normal((rows, columns))
truth = np.repeat(rng.standard_normal(10), columns // 10)
truth /= np.linalg.norm(truth)
b = A @ truth + 0.08 * rng.standard_normal(rows)

x = cp.Variable(columns, name="x")
fit = cp.sum_squares(A @ x - b) / (2 * rows)
penalty = 0.4 / (columns - 1) * cp.tv(x) + 0.04 * cp.sum_squares(x)
prob = cp.Problem(cp.Minimize(fit + penalty))

prob.solve(method="rf_sliding", verbose=True)

print("\nThe paper's own algorithm puts the total variation in h:\n")
print(cvxsliding.explain(prob, algorithm="rf_assgs"))
prob.solve(method="rf_sliding", algorithm="rf_assgs", epsilon=1e-3, warm_start=False)
stats = prob.solver_stats
print(
    f"\nRF-ASSGS with epsilon = 1e-3: {prob.status}, value {prob.value:.9g}, "
    f"{stats.num_iters} outer iterations, {stats.extra_stats.inner_iters} inner steps"
)
