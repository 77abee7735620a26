"""The judge by itself, on answers from closed forms, and on the same answers spoiled."""

import numpy as np
import pytest

from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.half_line import LowPower, NegativeLog
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.relative_entropy import RelativeEntropy
from cvxsliding.functions.second_order import SecondOrderCone
from cvxsliding.functions.square import Square
from cvxsliding.judge.certificates import ROUGH, WIDE
from cvxsliding.judge.judge import Judge
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer, Definition, Program, Term
from cvxsliding.solvers.repairs.answers import best_verdict

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def term(function, matrix, offset):
    return Term(function, Affine(Entries.of(np.array(matrix, float)), np.array(offset, float)), [])


def below(matrix, limits):
    return term(Piecewise.nonpositive(len(limits)), matrix, -np.array(limits, float))


def squares(matrix, target, weight=1.0):
    return term(Square(np.ones(len(target)) * weight), matrix, -np.array(target, float))


def program(cost, *terms, constant=0.0):
    free = np.full(len(cost), np.inf)
    return Program(np.array(cost, float), constant, -free, free, list(terms))


def answer(problem, x, *duals):
    given = {
        t: np.array(y, float) for t, y in zip(problem.terms, duals, strict=False) if y is not None
    }
    return Answer(np.array(x, float), given, np.zeros(len(x)))


def status(problem, x, *duals):
    return best_verdict(Judge(problem, 1e-6), answer(problem, x, *duals)).status


def assert_refused_unless_moved_within(limits, problem, x, *duals):
    judge = Judge(problem, 1e-6)
    given = answer(problem, x, *duals)
    assert judge.optimality(judge.duals(given)).status is None
    repaired = best_verdict(judge, given)
    rows = limits.argument.entries.apply(repaired.answer.x) + limits.argument.offset
    assert repaired.status is None or rows.max() <= 1e-7


class Rewritten:
    """A linear programme with a known solution, in other coordinates and with idle rows."""

    ROWS = np.array([[1.0, 1], [1, 3], [2, 1], [-1, 0.5]])
    LIMITS = np.array([4.0, 6, 9, 1])
    COST, X, Y = np.array([-2.0, -3]), np.array([3.0, 1]), np.array([1.5, 0.5, 0, 0])

    def __init__(self, shift=0.0, units=(1, 1), row_units=(1, 1, 1, 1), idle=9.0, dust=0.0):
        self.shift, self.units, self.row_units = shift, np.array(units), np.array(row_units)
        limits = np.array([4.0, 6, idle, 1]) + dust + self.ROWS.sum(axis=1) * shift
        rows = below(self.ROWS * self.units * self.row_units[:, None], limits * self.row_units)
        self.program = program(self.COST * self.units, rows, constant=-self.COST.sum() * shift)

    def status(self, move=0.0, dual_change=0.0):
        x = (self.X + move + self.shift) / self.units
        return status(self.program, x, (self.Y + dual_change) / self.row_units)


WRITINGS = {
    "plain": {},
    "translated": {"shift": 1e6},
    "rescaled": {"units": (1e-6, 1e4)},
    "rows": {"row_units": (1e7, 1e-5, 1, 1e3)},
    "idle": {"idle": 1e20},
    "dust": {"dust": 1e-16},
    "all": {"shift": -1e5, "units": (1e3, 1e-3), "row_units": (1e-4, 1e4, 1, 1), "idle": 1e12},
}
SPOILINGS = {
    "moved inside": {"move": np.array([-1e-4, 0])},
    "moved outside": {"move": np.array([1e-4, 0])},
    "moved along a level line": {"move": np.array([3e-4, -2e-4])},
    "wrong dual": {"dual_change": np.array([1e-3, 0, 0, 0])},
    "dual of the wrong sign": {"dual_change": np.array([-3.0, 0, 0, 0])},
    "huge dual": {"dual_change": np.array([0, 0, 1e20, 0])},
    "stationary but slack duals": {"dual_change": np.array([-0.5, 0.1, 0.2, 0])},
    "no duals": {"dual_change": -Rewritten.Y},
    "not a number": {"move": np.array([np.nan, 0])},
}


@pytest.mark.parametrize("writing", WRITINGS)
def test_a_solution_passes_however_it_is_written(writing):
    assert Rewritten(**WRITINGS[writing]).status() == "optimal"
    assert Rewritten(**WRITINGS[writing]).status(move=np.array([-1e-8, 0])) == "optimal"


@pytest.mark.parametrize("spoiling", SPOILINGS)
@pytest.mark.parametrize("writing", WRITINGS)
def test_a_spoiled_solution_fails_however_it_is_written(writing, spoiling):
    assert Rewritten(**WRITINGS[writing]).status(**SPOILINGS[spoiling]) != "optimal"


@pytest.mark.parametrize("size", [1e6, 1e12, 1e20])
def test_huge_duals_that_cancel_excuse_nothing(size):
    tie = term(Piecewise.zero(2), [[1, -1], [1, -1]], [0, 0])
    problem = program([0, 0], squares([[1, 2], [2, 1]], [1, 3]), tie)
    assert status(problem, [2 / 3, 2 / 3], None, [2, 0]) == "optimal"
    assert status(problem, [0.7, 0.7], None, [size, -size]) != "optimal"


def test_a_dual_that_only_has_the_wrong_size_is_corrected():
    problem = program([0, 0], squares(np.eye(2), [1, 1]), below([[1, 1]], [1]))
    verdict = best_verdict(Judge(problem, 1e-6), answer(problem, [0.5, 0.5], None, [1.0005]))
    assert verdict.status == "optimal"
    assert verdict.answer.duals[problem.terms[1]] == pytest.approx([1], rel=1e-12)


def test_a_proven_point_does_not_vouch_for_its_duals():
    limits = below([[1, 1], [-1, -0.5]], [1, -0.75])
    problem = program([0, 0], squares(np.eye(2), [1, 1.25]), limits)
    assert status(problem, [0.5, 0.5], None, [2, 1]) == "optimal"
    verdict = best_verdict(Judge(problem, 1e-6), answer(problem, [0.5, 0.5], None, [2.0008, 1]))
    assert verdict.gap < 1e-6 * verdict.objective and verdict.status != "optimal"


def test_the_dual_of_a_bound_is_completed():
    problem = program([1], below([[-2]], [2]))
    verdict = best_verdict(Judge(problem, 1e-6), answer(problem, [-1], [0.45]))
    assert verdict.status == "optimal"
    assert verdict.answer.duals[problem.terms[0]] == pytest.approx([0.5])


@pytest.mark.parametrize("level", [0, 101325])
def test_the_size_of_a_signal_excuses_nothing(level):
    problem = program([0], squares([[1], [1]], [level + 0.01, level - 0.01]))
    assert status(problem, [level]) == "optimal"
    assert status(problem, [level + 1e-4]) != "optimal"


def test_one_heavy_weight_excuses_no_other_direction():
    link = squares([[1, -1]], [0], 1e19)
    problem = program([0, 0], squares(np.eye(2), [1, 2]), link)
    assert status(problem, [1.5, 1.5], None, [-1]) == "optimal"
    assert status(problem, [1.6, 1.6], None, [-1]) != "optimal"
    assert status(problem, [1.6, 1.6]) != "optimal"


def test_a_flat_valley_is_not_taken_for_the_bottom():
    design, target = np.array([[1, 1], [1, 1 + 1e-7], [1, 1]]), [0, 1, 0.5]
    assert status(program([0, 0], squares(design, target)), [0.25, 0.25]) is None


def test_a_point_that_has_drifted_does_not_make_the_objective_zero():
    problem = program([0, 0], term(Norm2(np.ones(1), 2), [[1, -1], [2, -2]], [-1, -2]))
    assert status(problem, [3, 2], [0, 0]) == "optimal"
    assert status(problem, [1e13, 1e13], [0, 0]) != "optimal"


def test_rounding_that_hides_the_evidence_is_said():
    problem = program([0], term(Piecewise.uniform(3, -1, 1), [[1]] * 3, -(2.0**36) - np.arange(3)))
    assert status(problem, [2.0**36 + 1], [1, 0, -1]) == "optimal_inaccurate"


def test_a_nested_atom_is_judged_at_its_own_value():
    # x is 1 - 1e-12, and t stands for an atom so steep that this makes it 1e-3.
    problem = program([0, 1], below([[-1, -1e-9]], [-1]), constant=1.0)
    problem.lower[1], problem.upper[0] = 0.0, 1.0
    point = answer(problem, [1 - 1e-12, 0], [0])
    point.bound_duals[1] = -1.0
    assert best_verdict(Judge(problem, 1e-6), point).status == "optimal"
    problem.definitions.append(Definition(np.array([1]), lambda x: 1e9 * (1 - x[:1])))
    assert best_verdict(Judge(problem, 1e-6), point).status is None


@pytest.mark.parametrize(
    ("limit", "dual", "is_infeasible"),
    [
        (-1.001, [1, 1, 0], True),
        (-1.001, [1e20, 1e20, 0], True),
        (-1.001, [1, 0.999, 0], False),
        (-1.001, [-1, -1, 0], False),
        (-1.001, [1, 1, 1], False),
        (-1 - 1e-11, [1, 1, 0], False),
        (-0.999, [1, 1, 0], False),
        (-0.999, [0, 0, 0], False),
    ],
)
def test_certificates_of_infeasibility(limit, dual, is_infeasible):
    problem = program([1, 0], below([[1, 1], [-1, -1], [0, 1]], [1, limit, 1e20]))
    found = Judge(problem, 1e-6).infeasibility(answer(problem, [0.5, 0.5], dual), WIDE).status
    assert found == ("infeasible" if is_infeasible else None)


@pytest.mark.parametrize(("tilt", "is_rough"), [(1e-8, True), (1e-5, False)])
def test_duals_that_nearly_cancel_are_only_a_rough_certificate(tilt, is_rough):
    problem = program([0, 0], below([[1, 1], [-1, -1]], [1, -2]))
    judge, duals = Judge(problem, 1e-6), answer(problem, [0.5, 0.5], [1, 1 + tilt])
    assert judge.infeasibility(duals, WIDE).status is None
    assert judge.infeasibility(duals, ROUGH).status == (
        "infeasible_inaccurate" if is_rough else None
    )


@pytest.mark.parametrize("angle", [1e-3, 3e-5, 1e-8])
def test_a_dual_that_is_turned_a_little_is_no_certificate(angle):
    # |(t - s, 20)| <= t + s says that t * s >= 100, which a large t meets for any s > 0.
    cone = term(SecondOrderCone(1, 3), [[1, -1], [0, 0], [1, 1]], [0, 20, 0])
    problem = program([0, 0], cone, below([[0, 1]], [angle]))
    duals = answer(problem, [0, 0], [np.cos(angle), np.sin(angle), -1], [1 + np.cos(angle)])
    judge = Judge(problem, 1e-6)
    assert (
        judge.infeasibility(duals, WIDE).status is None
        and judge.infeasibility(duals, ROUGH).status is None
    )


def test_variables_in_tiny_units_are_no_dust():
    problem = program([0, 0], term(Piecewise.zero(1), [[1e25, 1e25]], [-1]))
    assert status(problem, [5e-26, 5e-26], [0]) == "optimal"
    assert status(problem, [0, 0], [0]) is None


def test_a_small_coefficient_is_not_a_zero():
    problem = program([0, 0], below([[1, 0], [-1, -1e-13]], [1, -2]))
    assert Judge(problem, 1e-6).infeasibility(answer(problem, [1, 0], [1, 1]), WIDE).status is None


@pytest.mark.parametrize(
    ("x", "direction", "is_unbounded"),
    [
        ([0, 1], [1, 1], True),
        ([0, 1], [1, 1 - 1e-6], False),
        ([0, 1], [0, 1], False),
        ([0, 1], [0, 0], False),
        ([2, 1], [1, 1], False),
        ([1e15 + 1, 1e15], [1, 1], False),
    ],
)
def test_rays(x, direction, is_unbounded):
    problem = program([-1, 0], term(SecondOrderCone(1, 2), np.eye(2), [0, -0.5]))
    found = Judge(problem, 1e-6).unboundedness(np.array(x, float), np.array(direction, float))
    assert found == ("unbounded" if is_unbounded else None)


def test_growth_that_is_only_large_is_no_ray():
    steps = np.eye(51) - 2 * np.eye(51, k=-1)
    problem = program(-np.eye(51)[-1], below(steps, np.eye(51)[0]))
    assert Judge(problem, 1e-6).unboundedness(np.zeros(51), 2.0 ** np.arange(-50, 1)) is None


def test_a_weak_ridge_stops_a_ray():
    problem = program([1], squares([[1]], [0], 1e-30))
    assert Judge(problem, 1e-6).unboundedness(np.zeros(1), -np.ones(1)) is None


def test_a_point_that_drifts_towards_an_idle_limit_widens_no_allowance():
    """Minimise t above |x - y| + 1, where x is at most 1e17."""
    rows = below([[-1, 1, -1], [-1, -1, 1], [0, 1, 0]], [-1, -1, 1e17])
    judge, duals = Judge(program([1, 0, 0], rows), 1e-6), {rows: np.array([0.5, 0.5, 0.0])}
    assert (
        best_verdict(judge, Answer(np.array([1.0, 5, 5]), duals, np.zeros(3))).status == "optimal"
    )
    drifted = Answer(np.array([5000.0, 5e16, 5e16]), duals, np.zeros(3))
    assert best_verdict(judge, drifted).status is None


def test_a_valley_below_the_cancellation_is_seen_in_few_columns():
    years = np.linspace(1950, 2000, 40)
    design, target = np.vander(years, 5), np.sin(years / 8)
    left, singular, right = np.linalg.svd(design / np.linalg.norm(design, axis=0), False)
    near = right[:4].T @ (left[:, :4].T @ target / singular[:4]) / np.linalg.norm(design, axis=0)
    assert status(program(np.zeros(5), squares(design, target)), near) is None


def test_long_rows_do_not_make_a_small_objective_zero_far_from_the_origin():
    """Minimise the height of x above 1e6, beside slack rows that read every variable."""
    size, signs = 40, np.random.default_rng(0).choice([-1.0, 1.0], (60, 40))
    rows = below(np.vstack([-np.eye(size), signs]), [-1e6] * size + [1e8] * 60)
    judge = Judge(program([1] * size, rows, constant=1e-3 - size * 1e6), 1e-6)
    duals = {rows: np.concatenate([np.ones(size), np.zeros(60)])}
    assert (
        best_verdict(judge, Answer(np.full(size, 1e6 + 1e-5), duals, np.zeros(size))).status is None
    )


def test_a_millisecond_is_not_zero_beside_a_unix_time():
    now = 1.7e12
    problem = program([0], squares([[1]], [now]))
    assert status(problem, [now]) == "optimal"
    assert status(problem, [now + 1]) is None


@pytest.mark.parametrize("distance", [3e-16, 1e-14, 1e-12, 1e-10])
@pytest.mark.parametrize("has_duals", [False, True])
@pytest.mark.parametrize(
    ("function", "matrix", "offset"),
    [
        (LowPower(np.ones(1), p=-1.0), [[1]], [-1]),
        (LowPower(np.ones(1), p=-3.0), [[1]], [-1]),
        (LowPower(np.full(1, 1e-5), p=0.1), [[1]], [-1]),
        (NegativeLog(np.ones(1)), [[1]], [-1]),
        (RelativeEntropy(np.ones(1), width=2), [[0], [1]], [1, -1]),
    ],
    ids=["reciprocal", "cube", "root", "logarithm", "relative entropy"],
)
def test_the_steep_edge_of_a_domain_excuses_nothing(function, matrix, offset, has_duals, distance):
    """Each function falls all the way from its edge at 1 to the limit at 2."""
    curve = term(function, matrix, offset)
    problem = program([0], curve, below([[1]], [2]))

    def status_at(x, has_duals):
        slopes = function.subgradient(np.ravel(matrix) * x + offset)
        return status(problem, [x], *[slopes, -slopes[-1:]] * has_duals)

    assert status_at(2.0, True) == "optimal"
    assert status_at(1 + distance, has_duals) is None


@pytest.mark.parametrize(("drift", "expected"), [(0.0, "optimal"), (1e30, None)])
def test_the_rounding_of_a_point_that_has_run_off_excuses_no_poor_value(drift, expected):
    problem = program([0, 0], term(Piecewise.uniform(2, -1, 1), [[1, -1], [1, -1]], [-1, 1]))
    assert status(problem, [drift, np.nextafter(drift, 0)], [-1, 1]) == expected


@pytest.mark.parametrize("large", [1e3, 1e12, 1e15])
@pytest.mark.parametrize("breaking", [[0.45, 0.45], [0.0, 0.0], [0.2, 0.25]])
def test_a_variable_in_large_units_excuses_no_other_that_breaks_a_row(large, breaking):
    limits = below([[0, 1, 1], [0, -1, -1], [0, -1, 1]], [0.6, -0.1, 0])
    problem = program([0, 0, 0], squares([[1 / large, 0, 0]] * 2, [0, 2]), limits)
    assert status(problem, [large, 0.2, 0.2], None, [0, 0, 0]) == "optimal"
    assert_refused_unless_moved_within(limits, problem, [large, *breaking], None, [0, 0, 0])


@pytest.mark.parametrize("noise", [0.0, 1e-20])
def test_a_dual_that_is_only_noise_does_not_loosen_a_row_far_from_zero(noise):
    limits = below([[0, 1], [0, -1]], [1e7 + 1, 1 - 1e7])
    problem = program([0, 0], squares([[1, 0]] * 2, [0, 2]), limits)
    assert status(problem, [1, 1e7 + 0.5], None, [noise, noise]) == "optimal"
    assert_refused_unless_moved_within(limits, problem, [1, 1e7 + 1.5], None, [noise, noise])
