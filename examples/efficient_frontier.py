"""How trading costs pull in the efficient frontier. Saves efficient_frontier.png."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxsliding  # noqa: F401

assets = 300
rng = np.random.default_rng(0)
loadings = 0.05 * rng.standard_normal((assets, 8))
loadings[:, 0] += 0.15
covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, assets))
mean = 0.4 * loadings[:, 0] + rng.normal(0, 0.015, assets)
held = rng.dirichlet(np.ones(assets))

w, aversion, fee = cp.Variable(assets), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
variance, traded = cp.quad_form(w, covariance), cp.norm1(w - held)
net_return = mean @ w - fee * traded
prob = cp.Problem(
    cp.Maximize(net_return - aversion * variance), [w >= 0, w <= 0.05, cp.sum(w) == 1]
)

figure, (frontier, turnover) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for fee.value in (0.0, 0.005, 0.01, 0.02):
    points = []
    for aversion.value in np.geomspace(0.1, 50, 30):
        prob.solve(method="rf_sliding")
        points.append([np.sqrt(variance.value), net_return.value, traded.value / 2])
    risk, gain, share = 100 * np.array(points).T
    frontier.plot(risk, gain, marker=".", label=f"fee {fee.value:.1%}")
    turnover.plot(risk, share, marker=".")
    print(f"fee {fee.value:.1%}: {prob.status}, best net return {gain.max():.2f} %")

frontier.plot(100 * np.sqrt(held @ covariance @ held), 100 * mean @ held, "k*", label="held now")
frontier.set(xlabel="volatility (%)", ylabel="return after fees (%)", title="Efficient frontier")
turnover.set(xlabel="volatility (%)", ylabel="share of the portfolio sold (%)", title="Turnover")
frontier.legend()
for ax in (frontier, turnover):
    ax.grid(alpha=0.3)
figure.savefig("efficient_frontier.png", dpi=110)
