"""No rewriting changes an answer. `python -m tests.rewritings` is the long run."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import clarabel
from tests.rewritings.reference import find_reference
from tests.rewritings.rewrite import WAYS, Rewriting
from tests.rewritings.trial import NO_REFERENCE, Trial
from tests.rewritings.verdict import (
    DOUBTFUL,
    SOLVED,
    UNSOLVED,
    WRONG,
    dual_fault,
    point_fault,
    verdict,
)

REFERENCES = {}


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(WAYS), min_size=1, unique=True))
def test_no_rewriting_gives_a_wrong_answer(seed, ways):
    trial = Trial(seed, ways)
    outcome, reason = trial.run({}, seconds=0.5)
    assert outcome != WRONG, f"{trial}: {reason}"


@pytest.mark.parametrize("way", WAYS)
def test_rewritten_models_are_solved(way):
    outcomes = [Trial(seed, [way]).run(REFERENCES, seconds=2.0)[0] for seed in range(8)]
    assert WRONG not in outcomes
    assert outcomes.count(SOLVED) >= 7


# Points that drift or lie far off, and equations of symmetry of which only rounding is left.
# The last ends within rounding of the edge of a domain.
@pytest.mark.parametrize("seed", [273, 1217, 1238, 1532, 13844, 20851, 10022, 10580, 10742])
def test_a_treacherous_rewriting_gives_no_wrong_answer(seed):
    outcome, reason = Trial(seed).run({}, seconds=0.5)
    if outcome == NO_REFERENCE:  # as under an older CVXPY
        pytest.skip(reason)
    assert outcome in (SOLVED, UNSOLVED)


def test_exponential_cones_whose_nearest_point_lies_at_5e9_are_not_infeasible():
    """Clarabel says that they are, so any solution shows as doubt of the reference."""
    outcome, reason = Trial(200).run({}, seconds=1.0)
    assert outcome in (DOUBTFUL, UNSOLVED), reason


@pytest.mark.parametrize("seed", [20963, 22847, 23102, 24128])
def test_a_point_on_the_edge_of_a_constraints_domain_lies_inside(seed):
    assert Trial(seed).run({})[0] == SOLVED


@pytest.mark.parametrize("seed", [30239, 23768])
def test_a_ray_beside_a_curved_function_is_found(seed):
    assert Trial(seed).run({}) == (SOLVED, cp.UNBOUNDED)


def test_a_hinge_that_is_zero_to_rounding_is_solved():
    assert Trial(22137).run({})[0] == SOLVED


def test_a_smooth_function_in_chi_beside_a_flat_valley_is_solved():
    assert Trial(14012).run({})[0] == SOLVED


def test_a_point_at_the_pole_of_a_reciprocal_is_passed_over():
    assert Trial(61049).run({})[0] == SOLVED


def test_an_optimum_of_zero_far_from_the_origin_is_reached():
    assert Trial(64513).run({})[0] == SOLVED


def projection():
    x = cp.Variable(3)
    limits = [cp.sum(x) == 1, x >= 0, cp.SOC(0.5 + x[2], x[:2])]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([3.0, -1.0, -1.0]))), limits)


@pytest.mark.parametrize("way", [way for way in WAYS if way != "idle"])
def test_clarabels_answer_to_a_rewriting_maps_back_to_a_right_one(way):
    problem = projection()
    rewriting = Rewriting(problem, find_reference(problem), [way], np.random.default_rng(11))
    assert str(rewriting.problem) != str(problem)
    clarabel(rewriting.problem)
    assert verdict(rewriting)[0] == SOLVED


@pytest.mark.parametrize("move", [[-1e-4, 0, 1e-4], [1e-4, 0, -1e-4]], ids=["worse", "outside"])
def test_the_verdict_rejects_a_moved_point(move):
    reference = find_reference(problem := projection())
    assert point_fault(problem, reference, reference.point, reference.value) is None
    assert point_fault(problem, reference, [reference.point[0] + move], reference.value)[0] == WRONG


@pytest.mark.parametrize("factor", [0.9, 1.1, -1.0, 1e20])
@pytest.mark.parametrize("spoiled", range(3))
def test_the_verdict_rejects_a_spoiled_dual(spoiled, factor):
    reference = find_reference(problem := projection())
    duals = [[side * (1 + 1e-6) for side in sides] for sides in reference.duals]
    assert dual_fault(problem, reference, duals) is None
    duals[spoiled] = [factor * side for side in duals[spoiled]]
    assert dual_fault(problem, reference, duals)[0] == WRONG
