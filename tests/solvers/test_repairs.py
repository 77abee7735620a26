"""Repairs that bring a method's answer up to the stopping test."""

import cvxpy as cp
import numpy as np
import pytest

import cvxsliding  # noqa: F401  (registers the method)


@pytest.mark.parametrize(("bins", "width"), [(50, 0.005), (60, 0.005), (60, 0.01)])
def test_rows_in_the_tails_of_histograms_are_met_to_their_own_size(bins, width):
    grid = np.linspace(0, 1, bins)
    histograms = np.exp(-((grid - np.array([[0.2], [0.5], [0.8]])) ** 2) / width)
    histograms /= histograms.sum(axis=1, keepdims=True)
    barycentre = cp.Variable(bins)
    plans = [cp.Variable((bins, bins), nonneg=True) for _ in histograms]
    cost = sum(cp.sum(cp.multiply((grid[:, None] - grid) ** 2, plan)) for plan in plans)
    constraints = [cp.sum(plan, axis=0) == barycentre for plan in plans]
    constraints += [cp.sum(plan, axis=1) == h for plan, h in zip(plans, histograms, strict=True)]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    expected = problem.solve(solver=cp.CLARABEL)

    assert problem.solve(method="rf_sliding") == pytest.approx(expected, rel=1e-5)
    assert problem.status == cp.OPTIMAL
    for plan, histogram in zip(plans, histograms, strict=True):
        is_resolved = histogram > 1e-8
        assert plan.value.sum(axis=1)[is_resolved] == pytest.approx(histogram[is_resolved], 1e-5, 0)
