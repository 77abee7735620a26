"""No rewriting changes an answer. `python -m tests.rewritings` is the long run."""

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import CVXPY_VERSION, clarabel
from tests.rewritings import additions
from tests.rewritings.reference import find_reference
from tests.rewritings.rewrite import ADDITIONS, RESPELLINGS, WAYS, Rewriting
from tests.rewritings.trial import NO_REFERENCE, Trial
from tests.rewritings.verdict import (
    DOUBTFUL,
    SOLVED,
    UNSOLVED,
    WRONG,
    _is_refuted,
    dual_fault,
    point_fault,
    verdict,
)

REFERENCES = {}


def run(trial, max_iters=3000):
    """The limit counts steps, so that a slow machine checks as much as a fast one."""
    return trial.run(REFERENCES, seconds=None, max_iters=max_iters)


def run_known(seed, **limits):
    outcome, reason = run(Trial(seed), **limits)
    if outcome == NO_REFERENCE and CVXPY_VERSION < (1, 9):
        pytest.skip(reason)
    return outcome, reason


def test_no_combination_of_rewritings_gives_a_wrong_answer():
    rng = np.random.default_rng(0)
    outcomes = []
    for seed in rng.integers(10**6, size=25).tolist():
        trial = Trial(seed, [way for way in WAYS if rng.random() < 0.4])
        outcome, reason = run(trial, max_iters=500)
        assert outcome != WRONG, f"{trial}: {reason}"
        outcomes.append(outcome)
    assert outcomes.count(SOLVED) >= 15


@pytest.mark.parametrize("way", WAYS)
def test_rewritten_models_are_solved(way):
    outcomes = [run(Trial(seed, [way]))[0] for seed in range(8)]
    assert WRONG not in outcomes
    assert outcomes.count(SOLVED) >= 7


# Points that drift or lie far off, and equations of symmetry of which only rounding is left.
@pytest.mark.parametrize("seed", [273, 1217, 1238, 1532, 10022, 200372, 300206, 300864, 704808])
def test_a_treacherous_rewriting_is_solved(seed):
    outcome, reason = run_known(seed)
    assert outcome == SOLVED, reason


# Rounding may decide whether these earn a firm status. The verdict checks the point either way.
@pytest.mark.parametrize("seed", [13844, 10580, 10742, 64513])
def test_a_treacherous_rewriting_ends_close_to_its_optimum(seed):
    outcome, reason = run_known(seed)
    assert outcome in (SOLVED, UNSOLVED), reason
    assert reason.startswith(cp.OPTIMAL), reason


@pytest.mark.parametrize("seed", [2000101, 2000253])
def test_rows_hold_at_a_far_origin_beside_an_outlier(seed):
    outcome, reason = run(Trial(seed, ["translated", "outlier"]))
    assert outcome != WRONG, reason


@pytest.mark.parametrize("seed", [17, 29, 61, 67])
def test_an_outlier_excuses_no_conflict_and_no_violation(seed):
    outcome, reason = run(Trial(seed, ["outlier"]))
    assert outcome == SOLVED, reason


@pytest.mark.parametrize("seed", [15, 30, 33])
def test_a_heavy_part_leaves_the_light_part_its_duals(seed):
    outcome, reason = run(Trial(seed, ["heavy"]))
    assert outcome == SOLVED, reason


def test_exponential_cones_whose_nearest_point_lies_at_5e9_are_not_infeasible():
    """Clarabel says that they are, so any solution shows as doubt of the reference."""
    outcome, reason = run(Trial(200), max_iters=100)
    assert outcome in (DOUBTFUL, UNSOLVED), reason


@pytest.mark.parametrize("seed", [20963, 22847, 23102, 24128])
def test_a_point_on_the_edge_of_a_constraints_domain_lies_inside(seed):
    assert run(Trial(seed))[0] == SOLVED


@pytest.mark.parametrize("seed", [30239, 23768])
def test_a_ray_beside_a_curved_function_is_found(seed):
    assert run(Trial(seed)) == (SOLVED, cp.UNBOUNDED)


def test_a_hinge_that_is_zero_to_rounding_is_solved():
    assert run(Trial(22137))[0] == SOLVED


def test_a_smooth_function_in_chi_beside_a_flat_valley_is_solved():
    assert run(Trial(14012))[0] == SOLVED


def test_a_point_at_the_pole_of_a_reciprocal_is_passed_over():
    assert run(Trial(61049))[0] == SOLVED


@pytest.mark.parametrize("seed", [300241, 300529, 300569, 300886])
def test_an_optimum_of_zero_is_reached(seed):
    assert run_known(seed)[0] == SOLVED


def test_a_singular_form_whose_value_is_all_rounding_is_no_solution():
    assert run_known(20851) == (UNSOLVED, "user_limit, expected optimal")


def test_only_a_confirmed_better_point_casts_doubt_on_the_reference():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= -3])
    reference = find_reference(problem)
    assert not _is_refuted(problem, reference)
    reference.value, reference.point = -1.0, [np.array(-1.0)]
    assert _is_refuted(problem, reference)


def projection():
    x = cp.Variable(3)
    limits = [cp.sum(x) == 1, x >= 0, cp.SOC(0.5 + x[2], x[:2])]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([3.0, -1.0, -1.0]))), limits)


@pytest.mark.parametrize("way", ["translated", "rescaled", "rows", "dust"])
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


def rewritten(way, seed):
    problem = projection()
    return Rewriting(problem, find_reference(problem), [way], np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("way", ADDITIONS)
def test_an_addition_raises_the_optimum_by_its_least_value(way, seed, monkeypatch):
    """The sizes are tamed, so that Clarabel can confirm the closed forms."""
    monkeypatch.setattr(additions, "HEAVY", 3.0)
    monkeypatch.setattr(additions, "OUTLIER_DECADES", (1, 1.5))
    rewriting = rewritten(way, seed)
    expected = rewriting.reference.value + rewriting.added_value
    assert clarabel(rewriting.problem) == pytest.approx(expected, rel=1e-7)
    if np.isfinite(expected):
        assert rewriting.point()[0] == pytest.approx(rewriting.reference.point[0], abs=1e-3)


def test_the_verdict_rejects_a_lost_dual_beside_a_heavy_part(monkeypatch):
    monkeypatch.setattr(additions, "HEAVY", 3.0)
    rewriting = rewritten("heavy", 0)
    clarabel(rewriting.problem)
    assert verdict(rewriting)[0] == SOLVED
    rewriting.additions[-1].limit.save_dual_value(np.zeros(1))
    assert verdict(rewriting)[0] == WRONG


def test_a_large_added_value_excuses_a_worse_point_but_no_violation():
    reference = find_reference(problem := projection())
    worse, outside = (reference.point[0] + sign * np.array([-1e-2, 0, 1e-2]) for sign in (1, -1))
    assert point_fault(problem, reference, [worse], reference.value, added=1e6) is None
    assert point_fault(problem, reference, [outside], reference.value, added=1e6)[0] == WRONG


@pytest.mark.parametrize(("step", "outcome"), [(1e-4, UNSOLVED), (0.1, WRONG), (-0.1, WRONG)])
def test_an_inaccurate_solution_must_be_close(step, outcome):
    rewriting = rewritten("dust", 0)
    clarabel(rewriting.problem)
    rewriting.news[0].value += step * np.array([-1, 0, 1])
    rewriting.problem._status = cp.OPTIMAL_INACCURATE
    assert verdict(rewriting)[0] == outcome


@pytest.mark.parametrize("status", [cp.INFEASIBLE, cp.UNBOUNDED])
def test_an_inaccurate_solution_needs_a_model_with_an_optimum(status):
    x = cp.Variable()
    limits = [x <= 0, x >= 1] if status == cp.INFEASIBLE else [x <= 0]
    problem = cp.Problem(cp.Minimize(x), limits)
    rewriting = Rewriting(problem, find_reference(problem), [], np.random.default_rng(0))
    rewriting.news[0].value = 0.0
    rewriting.problem._status = cp.OPTIMAL_INACCURATE
    assert verdict(rewriting) == (WRONG, f"optimal_inaccurate, expected {status}")


def test_additions_leave_the_rest_of_a_rewriting_as_it_is():
    plain = Trial(1, RESPELLINGS).rewriting(REFERENCES)
    joined = Trial(1, WAYS).rewriting(REFERENCES)
    assert joined.factor == plain.factor
    assert all(map(np.array_equal, joined.origins, plain.origins))
    assert Trial(200372).ways == ["translated"]
