"""The order of the second-order methods."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls

from cvxsliding.solvers.newton import planning


def test_the_barrier_takes_over_from_semismooth_steps_that_crawl(monkeypatch):
    """Sums of exponentials are so alike that the set of positive weights keeps changing."""
    monkeypatch.setattr(planning, "_SEMISMOOTH_RISK", 0)
    monkeypatch.setattr(planning, "CHEAP_WORK", 0)
    decays = np.exp(-np.outer(np.linspace(0, 5, 200), np.geomspace(0.05, 50, 100)))
    seen = decays[:, [20, 60]].sum(axis=1) + np.random.default_rng(1).normal(0, 1e-3, 200)
    weights = cp.Variable(100, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm(decays @ weights - seen)))
    problem.solve(method="rf_sliding")

    stats = problem.solver_stats.extra_stats
    phases = [row.phase for row in stats.history]
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(nnls(decays, seen, maxiter=10_000)[1], rel=1e-6)
    assert phases.index("newton") < phases.index("barrier")
    assert stats.newton_steps < 150
