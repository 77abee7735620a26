"""The solves of cvxportfolio back-tests, against the library's default solver.

Needs the `libraries` extra.
"""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np

import cvxsliding
from benchmarks.tables import table

HISTORY_DAYS = 300
POLICIES = ("long only", "long-short with costs", "factor model", "multi-period")
# Short back-tests are noisy, so the two solvers take turns until this much time has passed.
_MOST_TURNS, _TURN_SECONDS = 5, 25.0


@dataclass
class Solved:
    problem: cp.Problem
    solver: str
    status: str
    value: float
    seconds: float


@contextmanager
def recorded_solves() -> Iterator[list[Solved]]:
    """Every solve that a library makes, since it may hide a status or try another solver."""
    records: list[Solved] = []
    solve = cp.Problem.solve

    def recording(problem: cp.Problem, *positional: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        try:
            value = solve(problem, *positional, **keywords)
        except cp.SolverError:
            records.append(Solved(problem, "", cp.SOLVER_ERROR, np.nan, 0.0))
            raise
        seconds, solver = time.perf_counter() - started, problem.solver_stats.solver_name
        records.append(Solved(problem, solver, problem.status, value, seconds))
        return value

    with mock.patch.object(cp.Problem, "solve", recording):
        yield records


def _market(assets: int, days: int) -> dict[str, Any]:
    import pandas as pd

    rng, length = np.random.default_rng(0), HISTORY_DAYS + days + 1
    dates = pd.bdate_range("2020-01-01", periods=length, tz="UTC")
    names = [f"S{number:03}" for number in range(assets)]
    common = rng.standard_normal((length, 3)) @ rng.normal(0.004, 0.004, (3, assets))
    own = rng.standard_normal((length, assets)) * rng.uniform(0.005, 0.02, assets)
    returns = pd.DataFrame(4e-4 + common + own, dates, names)
    return {
        "returns": returns.assign(USDOLLAR=5e-5),
        "volumes": pd.DataFrame(rng.lognormal(18, 0.5, returns.shape), dates, names),
        "prices": 50 * (1 + returns).cumprod(),
    }


def _policy(name: str, **keywords: Any) -> Any:
    import cvxportfolio as cvx

    risk = cvx.FactorModelCovariance(num_factors=3) if "factor" in name else cvx.FullCovariance()
    objective = cvx.ReturnsForecast() - 5 * risk
    if name == "long only":
        limits = [cvx.LongOnly(applies_to_cash=True)]
    else:
        objective -= cvx.StocksTransactionCost() + cvx.StocksHoldingCost()
        limits = [cvx.LeverageLimit(3), cvx.MaxWeights(0.3)]
    horizon = 3 if name == "multi-period" else 1
    return cvx.MultiPeriodOptimization(objective, limits, planning_horizon=horizon, **keywords)


def backtest(policy: str, assets: int, days: int, **keywords: Any) -> Any:
    """cvxportfolio's result. `keywords` go to each solve."""
    import cvxportfolio as cvx
    import pandas as pd

    market = _market(assets, days)
    with tempfile.TemporaryDirectory() as folder:
        data = cvx.UserProvidedMarketData(
            **market, min_history=pd.Timedelta(days=100), base_location=folder
        )
        simulator = cvx.StockMarketSimulator(
            market_data=data, round_trades=False, base_location=folder
        )
        start = market["returns"].index[HISTORY_DAYS]
        return simulator.backtest(_policy(policy, **keywords), start_time=start)


def _timed(policy: str, assets: int, days: int, **keywords: Any) -> tuple[float, str, Any]:
    """The time of all solves, their solver and the result."""
    with recorded_solves() as solves:
        result = backtest(policy, assets, days, **keywords)
    assert not keywords or all(solve.status == cp.OPTIMAL for solve in solves)
    return sum(solve.seconds for solve in solves), solves[0].solver, result


def main(quick: bool) -> str:
    rows, days = [], 30 if quick else 250
    for policy in POLICIES:
        for assets in 30, 100:
            times: list[tuple[float, float]] = []
            while len(times) < _MOST_TURNS and np.sum(times) < _TURN_SECONDS:
                default, solver, expected = _timed(policy, assets, days)
                mine, _, found = _timed(policy, assets, days, method=cvxsliding.METHOD)
                times.append((default, mine))
            default, mine = np.median(times, axis=0)
            figures = f"{default:.2f} s", f"{mine:.2f} s", f"{mine / default:.2f}"
            difference = abs(found.final_value / expected.final_value - 1)
            rows.append((policy, assets, solver, *figures, f"{difference:.0e}"))
    header = (
        "Policy",
        "Assets",
        "Default",
        "Its solves",
        "Ours",
        "Ratio",
        "Final values differ by",
    )
    return table(header, rows)
