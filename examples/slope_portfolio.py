"""The paper's SLOPE portfolio, by the default algorithm and by RF-SGS as published."""

import cvxpy as cp
import numpy as np

import cvxsliding

assets = 1000
rng = np.random.default_rng(0)
basis, _ = np.linalg.qr(rng.standard_normal((assets, assets)))
covariance = basis * (np.geomspace(0.4 / 8000, 0.4, assets) + 0.1) @ basis.T
mean = rng.normal(0.03, 0.02, assets)

w = cp.Variable(assets, name="w")
risk = cp.quad_form(w, covariance) / 2
penalty = cvxsliding.slope(w, 0.005 * np.logspace(0, -1, assets))
prob = cp.Problem(cp.Minimize(risk - mean @ w + penalty), [w >= 0, cp.sum(w) == 1])

for options in ({}, {"algorithm": "rf_sgs", "tol": 1e-3}):
    prob.solve(method="rf_sliding", warm_start=False, **options)
    stats = prob.solver_stats.extra_stats
    print(
        f"{stats.algorithm}: {prob.status}, value {prob.value:.8f} (within {stats.gap:.0e}), "
        f"{stats.gradient_evals} gradients, {stats.inner_iters} inner steps, "
        f"{np.count_nonzero(w.value > 1e-4)} assets above 0.01 %"
    )
