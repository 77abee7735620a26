"""Warm paths over a Parameter, against as many cold solves."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

import cvxsliding  # noqa: F401
from benchmarks import workloads
from benchmarks.clocks import OURS, timed
from benchmarks.tables import table

Family = Callable[[], tuple[cp.Problem, cp.Parameter]]


def _lasso() -> Family:
    design, target = workloads.sparse_regression(1000, 5000)
    weight = workloads.sparse_regression_weight(design, target)

    def build() -> tuple[cp.Problem, cp.Parameter]:
        x, factor = cp.Variable(5000), cp.Parameter(nonneg=True)
        fit = cp.sum_squares(design @ x - target) / 2000
        return cp.Problem(cp.Minimize(fit + factor * weight * cp.norm1(x))), factor

    return build


def _fused_lasso() -> Family:
    design, target = workloads.piecewise_regression(3000, 1000)

    def build() -> tuple[cp.Problem, cp.Parameter]:
        x, factor = cp.Variable(1000), cp.Parameter(nonneg=True)
        fit = cp.sum_squares(design @ x - target) / 6000 + 0.04 * cp.sum_squares(x)
        return cp.Problem(cp.Minimize(fit + factor * 0.4 / 999 * cp.norm1(cp.diff(x)))), factor

    return build


def _solve(problem: cp.Problem, parameter: cp.Parameter, value: float) -> float:
    parameter.value = value
    seconds = timed(lambda: problem.solve(method=OURS))
    assert problem.status == cp.OPTIMAL
    return seconds


def main(quick: bool) -> str:
    factors = np.geomspace(10, 1, 50)
    rows = []
    for name, family in (("lasso", _lasso()), ("paper_fused_lasso", _fused_lasso())):
        _solve(*family(), 1.0)
        totals, difference = [], 0.0
        for _ in range(1 if quick else 5):
            path, values = family(), []
            warm = cold = 0.0
            for factor in factors:
                warm += _solve(*path, factor)
                values.append(path[0].value)
            for factor, value in zip(factors, values, strict=True):
                fresh = family()
                cold += _solve(*fresh, factor)
                difference = max(difference, abs(value / fresh[0].value - 1))
            totals.append((warm, cold))
        warm, cold = np.median(totals, axis=0)
        rows.append(
            (name, f"{warm:.2f} s", f"{cold:.2f} s", f"{warm / cold:.2f}", f"{difference:.0e}")
        )
    return table(("Path", "Warm", "Cold", "Ratio", "Largest difference"), rows)
