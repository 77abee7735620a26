"""Calls of libraries that build CVXPY models. Each returns what its user would look at."""

from functools import partial

import asgl
import numpy as np
import pandas as pd
import pypfopt
import riskfolio
import skfolio.optimization as sko
from pynumdiff.total_variation_regularization import tvrdiff
from skfolio import RiskMeasure

from benchmarks.backtest import POLICIES, backtest
from tests.helpers import regression


def returns(days=120, assets=8):
    rng = np.random.default_rng(0)
    market = 0.008 * rng.standard_t(5, (days, 1)) * rng.uniform(0.5, 1.5, assets)
    own = rng.standard_t(5, (days, assets)) * rng.uniform(0.005, 0.015, assets)
    dates = pd.bdate_range("2020-01-01", periods=days)
    return pd.DataFrame(1e-3 + market + own, dates, [f"S{i}" for i in range(assets)])


def skfolio_weights(estimator, days=120, **settings):
    return estimator(**settings).fit(returns(days)).weights_


def riskfolio_weights(measure, objective, days=60, assets=8):
    portfolio = riskfolio.Portfolio(returns=returns(days, assets))
    portfolio.assets_stats(**({"method_kurt": "hist"} if "KT" in measure else {}))
    if objective == "parity":
        return portfolio.rp_optimization(rm=measure).to_numpy()
    return portfolio.optimization(rm=measure, obj=objective).to_numpy()


def pypfopt_weights(kind, goal, *arguments):
    history = returns()
    data = 252 * history.cov() if kind is pypfopt.EfficientFrontier else history
    optimiser = kind(252 * history.mean(), data)
    return np.array(list(getattr(optimiser, goal)(*arguments).values()))


def asgl_coefficients(model, penalty):
    design, target = regression(80, 20)
    if model == "logit":  # with flipped labels, so that no plane separates the classes
        target = ((target > 0) ^ (np.arange(80) % 5 == 0)) * 1
    regressor = asgl.Regressor(model=model, penalization=penalty, lambda1=0.03)
    return regressor.fit(design, target, np.arange(20) // 4).coef_


def smoothed_signal(order, threshold):
    times = np.linspace(0, 10, 3000)
    seen = np.abs(np.sin(times)) + 0.05 * np.random.default_rng(0).standard_normal(3000)
    return tvrdiff(seen, times[1], order, 10.0**order, huberM=threshold)[0]


def backtest_weights(policy):
    return backtest(policy, assets=12, days=40).w.to_numpy()


_SHARPE = {"objective_function": sko.ObjectiveFunction.MAXIMIZE_RATIO}
_SKFOLIO_MEASURES = ("VARIANCE", "SEMI_VARIANCE", "CVAR", "EVAR", "CDAR", "EDAR")
_RISKFOLIO_MEASURES = ("MV", "MAD", "CVaR", "EVaR", "CDaR", "UCI", "RLVaR", "RLDaR")
_PYPFOPT_GOALS = [
    (pypfopt.EfficientFrontier, "max_sharpe"),
    (pypfopt.EfficientFrontier, "min_volatility"),
    (pypfopt.EfficientFrontier, "efficient_risk", 0.25),
    (pypfopt.EfficientSemivariance, "min_semivariance"),
    (pypfopt.EfficientCVaR, "min_cvar"),
    (pypfopt.EfficientCDaR, "min_cdar"),
]

CALLS = {"skfolio robust CVaR": partial(skfolio_weights, sko.DistributionallyRobustCVaR, 40)}
for name in _SKFOLIO_MEASURES:
    weights = partial(skfolio_weights, risk_measure=RiskMeasure[name])
    CALLS[f"skfolio {name} least"] = partial(weights, sko.MeanRisk)
    CALLS[f"skfolio {name} ratio"] = partial(weights, sko.MeanRisk, **_SHARPE)
    CALLS[f"skfolio {name} budgeting"] = partial(weights, sko.RiskBudgeting)
for goal in "MinRisk", "Sharpe", "parity":
    for name in _RISKFOLIO_MEASURES:
        CALLS[f"riskfolio {name} {goal}"] = partial(riskfolio_weights, name, goal)
    for name in "KT", "SKT":
        CALLS[f"riskfolio {name} {goal}"] = partial(riskfolio_weights, name, goal, assets=5)
for kind, goal, *arguments in _PYPFOPT_GOALS:
    CALLS[f"pypfopt {goal}"] = partial(pypfopt_weights, kind, goal, *arguments)
for model in "lm", "qr", "logit":
    for penalty in "lasso", "sgl", "asgl":
        CALLS[f"asgl {model} {penalty}"] = partial(asgl_coefficients, model, penalty)
for order in 1, 2, 3:
    CALLS[f"pynumdiff {order} squares"] = partial(smoothed_signal, order, np.inf)
CALLS["pynumdiff 2 huber"] = partial(smoothed_signal, 2, 1.0)
for policy in POLICIES:
    CALLS[f"cvxportfolio {policy}"] = partial(backtest_weights, policy)
