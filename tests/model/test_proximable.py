"""The stages of chi compose to its exact prox: penalties, sets, a budget and monotone chains."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxsliding
from cvxsliding.model.budget import Budget
from tests.helpers import assert_matches_clarabel, clarabel, minimise, solve


@given(st.integers(0, 10**6))
def test_every_stack_of_proximable_terms_is_solved_exactly(seed):
    rng = np.random.default_rng(seed)
    x, levels = cp.Variable(6), np.sort(rng.random(6))[::-1]
    scaled = cp.multiply(rng.choice([-2.0, 1.0, 3.0], 6), x)
    penalties = [
        cp.norm1(x),
        levels @ cp.pos(scaled - 0.2),
        cp.norm(scaled[:3]) + cp.norm(x[3:]),
        cvxsliding.slope(x, levels),
        cp.max(x),
        cp.norm_inf(scaled),
    ]
    sets = [x >= 0, x <= 0.4, cp.sum(x) == 0.5, cp.norm1(x) <= 1, cp.norm(x - 0.1) <= 0.6]
    cost = cp.sum_squares(x - 2 * rng.standard_normal(6)) + sum(
        p for p in penalties if rng.random() < 0.3
    )
    assert_matches_clarabel(minimise(cost, *(c for c in sets if rng.random() < 0.3)))


@pytest.mark.parametrize("floor", [0.0, -2.0])
@pytest.mark.parametrize("size", [6, 40, 500])
def test_a_budget_holds_from_a_start_far_outside_it(size, floor):
    x, weights = cp.Variable(size), np.random.default_rng(0).uniform(0.2, 2.0, size)
    problem = minimise(weights @ cp.square(x), cp.sum(x) == 6.3, x >= floor)
    solve(problem)
    np.testing.assert_allclose(x.value, 6.3 / weights / (1 / weights).sum(), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("algorithm", ["auto", "rf_assgs"])
def test_a_prox_that_misses_its_budget_is_not_believed(algorithm, monkeypatch):
    prox = Budget.prox
    monkeypatch.setattr(Budget, "prox", lambda *arguments: 0.999 * prox(*arguments))
    x = cp.Variable(6)
    problem = minimise(cp.sum_squares(x), cp.sum(x) == 1, x >= 0)
    solve(problem, algorithm=algorithm, max_iters=50)
    if algorithm == "auto":  # the finish does not use that prox
        assert (problem.status, x.value.sum()) == (cp.OPTIMAL, pytest.approx(1))
    else:
        assert problem.status == cp.USER_LIMIT


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("sign", [1.0, -3.0])
@pytest.mark.parametrize("extra", ["nothing", "bounds", "l1"])
def test_monotone_chains_are_one_prox(axis, sign, extra):
    rng = np.random.default_rng(1)
    seen, weights = rng.standard_normal((20, 12)), rng.uniform(0.2, 5, (20, 12))
    x = cp.Variable(seen.shape)
    cost = cp.sum_squares(cp.multiply(weights, x - seen))
    chain = sign * cp.diff(x, axis=axis) >= 0
    bounds = [x >= -0.2, x <= 0.3] * (extra == "bounds")
    problem = minimise(cost + (extra == "l1") * cp.sum(cp.abs(x)), chain, *bounds)
    clarabel(problem)
    expected = x.value, chain.dual_value
    assert "monotone chain" in [entry.kind for entry in cvxsliding.explain(problem).chi]
    assert not cvxsliding.explain(problem).h
    stats = assert_matches_clarabel(problem)
    np.testing.assert_allclose(x.value, expected[0], atol=2e-3)
    if extra == "nothing":  # otherwise the duals are not unique
        np.testing.assert_allclose(chain.dual_value, expected[1], atol=1e-4)
        assert len(stats.history) == 1


def test_a_monotone_chain_among_other_constraints():
    rng = np.random.default_rng(2)
    seen, x = np.sqrt(np.arange(300)) + rng.standard_normal(300), cp.Variable(300)
    limits = [cp.diff(x) >= 0, x[150] <= 10, cp.sum(x) == 3000, x[5] <= x[2] + x[1]]
    assert_matches_clarabel(minimise(cp.sum(cp.huber(x - seen)), *limits))
