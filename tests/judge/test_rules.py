"""For each rule of the stopping test and the certificates, a case that it alone decides."""

import cvxpy as cp
import numpy as np
import pytest

from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.half_line import LowPower
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.second_order import SecondOrderCone
from cvxsliding.judge.certificates import NARROW, WIDE
from cvxsliding.judge.judge import Judge
from tests.helpers import minimise, regression, solve
from tests.judge.test_judge import answer, below, program, squares, term

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def verdict(problem, x, *duals, tol=1e-6):
    """Without any repair."""
    judge = Judge(problem, tol)
    return judge.optimality(judge.duals(answer(problem, x, *duals)))


def passes(problem, x, *duals, tol=1e-6):
    return verdict(problem, x, *duals, tol=tol).status == "optimal"


def equal(matrix, values):
    return term(Piecewise.zero(len(values)), matrix, -np.array(values, float))


def absolute(matrix, targets, weight=1.0):
    return term(Piecewise.uniform(len(targets), -weight, weight), matrix, -np.array(targets, float))


def form(matrix):
    matrix = np.array(matrix, float)
    size = len(matrix)
    return term(QuadraticForm(np.ones(1), size, matrix, 0.0), np.eye(size), np.zeros(size))


class TestPrimal:
    def test_a_row_is_held_to_its_own_summands_beside_an_outlier(self):
        problem = program([0, 0], squares(np.eye(2), [1e9, 1]), below([[0, 1], [0, 1]], [1, 2]))
        assert passes(problem, [1e9, 1], None, [0, 0])
        assert not passes(problem, [1e9, 1 + 1e-5], None, [0, 0])

    @pytest.mark.parametrize(
        ("now", "excess", "is_met"), [(1e6, 1e-3, False), (1e9, 1e-2, False), (1e9, 1e-4, True)]
    )
    def test_a_far_origin_tightens_a_row_to_twelve_digits(self, now, excess, is_met):
        fit = squares(np.eye(2).repeat(2, axis=0), now + np.array([-1, 1, 0, 2]))
        problem = program([0, 0], fit, below([[1, -1]], [-1 - excess]))
        assert passes(problem, [now, now + 1], None, [0]) == is_met

    def test_a_variable_that_the_objective_ignores_is_held_tighter(self):
        problem = program(
            [0, 0], squares([[1, 0]] * 2, [0, 2]), below([[0, 1], [0, 1]], [1e7, 2e7])
        )
        assert passes(problem, [1, 1e7], None, [0, 0])
        assert not passes(problem, [1, 1e7 + 0.5], None, [0, 0])

    def test_no_row_is_held_tighter_than_twelve_digits(self):
        problem = program([0, 0], equal([[1, 1]], [2]))
        assert passes(problem, [1, 1 + 1e-12], [0])
        assert not passes(problem, [1, 1 + 1e-11], [0])

    def test_no_row_is_held_tighter_than_its_rounding(self):
        problem = program([0, 0, 0], equal([[1, 1, 0], [0, 0, 1]], [0.3, 0]))
        assert passes(problem, [0.2, 0.1, 1e-20], [0, 0], tol=1e-14)
        assert not passes(problem, [0.2, 0.1 + 1e-14, 1e-20], [0, 0], tol=1e-14)

    def test_a_cone_may_be_measured_by_its_entries(self):
        problem = program([0, 0], term(SecondOrderCone(1, 2), np.eye(2), [0, 0]))
        assert passes(problem, [1 + 1e-8, 1], [0, 0])
        assert not passes(problem, [1 + 1e-6, 1], [0, 0])

    @pytest.mark.parametrize(
        ("largest", "x", "is_met"),
        [
            (1.0, [0, 1e-11], True),
            (1.0, [1e-7, 1e-7 + 1e-13], True),
            (1.0, [1e-7, 1e-7 + 1e-10], False),
            (1e-6, [0, 1e-11], False),
            (1e9, [0, 1e-8], False),
            (1e9, [1e-6, 1e-6 + 1e-8], False),
            (1e-9, [0, 0.1 + 0.2 - 0.3], True),
        ],
    )
    def test_a_row_without_a_constant_has_a_floor_that_is_capped(self, largest, x, is_met):
        problem = program([0, 0, 0], equal([[1, 0, 0], [0, 1, -1]], [largest, 0]))
        assert passes(problem, [largest, *x], [0, 0]) == is_met

    def test_the_floor_stays_when_all_of_x_vanishes(self):
        problem = program([0], squares([[1]], [2]), below([[1]], [0]), equal([[1]], [1e-11]))
        assert passes(problem, [0], None, [4], [0])

    def test_a_row_with_a_constant_has_no_floor(self):
        problem = program([0, 0], equal(np.eye(2), [1e6, 1e-7]))
        assert not passes(problem, [1e6, 1e-7 + 1e-10], [0, 0])

    @pytest.mark.parametrize("idle", [[], [1e20]])
    def test_a_point_that_has_run_off_widens_no_row(self, idle):
        cone = term(SecondOrderCone(1, 2), np.eye(2), [1, 0])
        problem = program([0, 0], cone, *[below([[1, 1]], idle)] * len(idle))
        assert passes(problem, [1e8, 1e8 + 1], [0, 0])
        assert not passes(problem, [1e8, 1e8], [0, 0])

    def test_a_limit_that_is_reached_says_how_large_x_is(self):
        problem = program([-1, 0], below([[1, 1], [0, -1]], [1e12, 1]))
        assert passes(problem, [1e12 + 2, -1], [1, 1])

    def test_a_row_that_holds_by_less_than_its_rounding_is_not_met(self):
        problem = program([0, 0, 1], below([[0, 0, -1], [1, -1, 0]], [1, 1]))
        assert passes(problem, [1e3 + 1, 1e3, -1], [1, 0])
        assert not passes(problem, [1e10 + 1, 1e10, -1], [1, 0])

    def test_a_limit_without_a_price_excuses_no_violation(self):
        rows = below([[1, 0, 0], [0, 0, -1], [1, -1, 0]], [1e12, 1, 1])
        problem = program([0, 0, 1], rows)
        assert passes(problem, [1, 0, -1], [0, 1, 0])
        assert not passes(problem, [1e12, 1e12 - 1.5, -1], [0, 1, 0])


class TestDual:
    def test_a_light_part_has_its_duals_beside_a_heavy_one(self):
        light, heavy = (
            squares([[1, 0, 0], [0, 1, 0]], [1, 1]),
            squares([[0, 0, 1]] * 2, [0, 2], 1e9),
        )
        problem = program([0, 0, 0], light, heavy, below([[1, 1, 0]], [1]))
        assert passes(problem, [0.5, 0.5, 1], None, None, [1])
        assert not passes(problem, [0.5, 0.5, 1], None, None, [0])

    def test_a_gradient_that_vanishes_is_measured_by_what_is_inside_it(self):
        problem = program(
            [0, 0], squares([[1, 0], [0, 1], [0, 1]], [1, 0, 2]), below([[1, 1]], [9])
        )
        assert passes(problem, [1 + 1e-8, 1], None, [0])

    @pytest.mark.parametrize("size", [1e6, 1e25])
    def test_huge_duals_that_cancel_hide_no_gradient(self, size):
        problem = program([0, 0], squares([[1, 2], [2, 1]], [1, 3]), equal([[1, -1]] * 2, [0, 0]))
        assert not passes(problem, [0, 0], None, [size, -size])

    def test_duals_that_cancel_widen_the_residual_only_so_far(self):
        problem = program([1e-6, 0], equal([[1, -1]] * 2, [0, 0]), constant=1.0)
        assert not passes(problem, [0, 0], [1e5, -1e5])

    def test_a_fixed_variable_may_have_any_dual(self):
        tie = program([1, 0], below([[-1, 0], [1, 0]], [0, 0]), squares([[0, 1]] * 2, [0, 2]))
        assert passes(tie, [0, 1], [1e30, 1e30], None)

    @pytest.mark.parametrize(("noise", "is_met"), [(1e-10, True), (1e-8, False)])
    def test_a_column_without_a_cost_has_a_floor(self, noise, is_met):
        problem = program([1, 0], below([[-1, 0], [0, 1], [0, -1], [1, 1]], [-1, 9, 9, 9]))
        assert passes(problem, [1, 0], [1, 0, 0, noise]) == is_met

    def test_a_column_with_a_tiny_cost_has_none(self):
        problem = program([1, 1e-11], below([[-1, 0], [1, -1]], [-1, 1e9]))
        assert not passes(problem, [1, 0], [1, 0])


class TestGap:
    def test_a_constant_excuses_only_so_much(self):
        problem = program([0], squares([[1]] * 2, [0, 2]), constant=1e5)
        assert passes(problem, [1.005])
        assert not passes(problem, [1.1])

    def test_a_small_objective_is_not_zero(self):
        problem = program([1], below([[-1]], [-1e-10]))
        assert passes(problem, [1e-10], [1])
        assert not passes(problem, [2e-10], [1])

    def test_the_last_digits_of_the_data_are_zero(self):
        problem = program([0], absolute([[1]], [1e3]))
        assert passes(problem, [1e3 + 1e-11], [0])
        assert not passes(problem, [1e3 + 1e-9], [0])

    def test_a_variable_within_rounding_of_zero_is_zero(self):
        problem = program([1], below([[-1]], [0]))
        assert passes(problem, [1e-16], [1])
        assert not passes(problem, [1e-13], [1])

    def test_no_objective_above_the_absolute_tolerance_is_zero(self):
        problem = program([0], absolute([[1]], [2.0**30]))
        assert not passes(problem, [2.0**30 + 2.0**-16], [0])

    def test_a_slack_dual_counts_towards_the_gap(self):
        problem = program([1], below([[-1]], [-1]))
        assert not passes(problem, [1.00001], [1])

    def test_an_estimate_needs_a_small_backward_error(self):
        twins = np.array([[1, 1], [1, 1 + 1e-7], [1, 1]])
        many = np.kron(np.eye(60), twins)
        assert not passes(program(np.zeros(120), squares(many, [0, 1, 0.5] * 60)), [0.25] * 120)

    def test_a_proof_needs_no_backward_error(self):
        assert passes(program([0], squares([[1]] * 2, [0, 2])), [1.0001])

    def test_an_estimate_counts_the_residual_over_the_length_of_x(self):
        problem = program([1, -1], equal([[1, -1]], [1]))
        assert passes(problem, [1e6 + 1, 1e6], [-1])
        assert not passes(problem, [1e6 + 1, 1e6], [-1 - 1e-10])

    def test_rounding_in_a_gradient_is_excused_only_so_far(self):
        design = np.array([[1.0, 1], [1, -1], [1, 1], [1, -1]])
        far = program([0, 0], squares(design, 1e8 + np.array([1, 1, -1, -1])))
        assert passes(far, [1e8 + 3e-8, 0])
        link = squares([[1, -1]], [0], 1e19)
        assert not passes(program([0, 0], squares([[1, 2], [2, 1]], [1, 3]), link), [0.7, 0.7])

    @pytest.mark.parametrize(
        ("row", "weight", "dual", "is_met"),
        [([1, -1], 1, 1e-7, True), ([2, -1], 1, 1e-7, False), ([1, -1], 1e9, 0.1, False)],
    )
    def test_a_total_variation_allows_a_larger_backward_error(self, row, weight, dual, is_met):
        fit = squares([[1, 2], [1, 2], [2, 1], [2, 1]], [-1, 1, -1, 1])
        problem = program([0, 0], fit, absolute([row], [0], weight))
        assert passes(problem, [0, 0], None, [0])
        assert passes(problem, [0, 0], None, [dual]) == is_met


class TestRounding:
    def test_rounding_beyond_the_tolerance_is_inaccurate(self):
        problem = program([0], absolute([[1]] * 3, 2.0**36 + np.arange(3)))
        assert verdict(problem, [2.0**36 + 1], [1, 0, -1]).status == "optimal_inaccurate"
        problem = program([0], absolute([[1]] * 3, 2.0**50 + np.arange(3)))
        assert verdict(problem, [2.0**50 + 1], [1, 0, -1]).status is None

    def test_the_rounding_of_a_singular_form_counts(self):
        problem = program([0, 0], form([[1, -1], [-1, 1]]), equal([[1, -1]], [1]))
        assert passes(problem, [2, 1], None, [-2])
        assert not passes(problem, [2.0**20 + 1, 2.0**20], None, [-2])

    def test_rounding_may_not_decide_whether_a_constraint_holds(self):
        problem = program([0, 0], equal([[1, -1]], [0]), below([[1, -1]], [1]))
        assert passes(problem, [1e6, 1e6], [0], [0])
        assert not passes(problem, [1e17, 1e17], [0], [0])

    @pytest.mark.parametrize("spoiled", [np.nan, np.inf, 1e200])
    def test_a_point_that_is_not_finite_fails(self, spoiled):
        assert verdict(program([0, 0], below([[1, 0]], [1])), [0, spoiled], [0]).status is None


class TestInaccurate:
    def test_it_is_a_hundred_times_the_default_gap(self):
        problem = program([1, 1], below([[-1, -1]], [-1]))
        for tol in (1e-6, 1e-10):
            assert verdict(problem, [1, 5e-5], [1], tol=tol).status == "optimal_inaccurate"
            assert verdict(problem, [1, 2e-4], [1], tol=tol).status is None

    def test_it_is_feasible(self):
        assert verdict(program([1], below([[-1]], [-1])), [1 - 1e-6], [1]).status is None


class TestProvenGap:
    def test_a_residual_that_rounds_to_zero_proves_nothing_of_a_free_variable(self):
        problem = program([1, 1], below([[-1, -1]], [-1]))
        found = verdict(problem, [0.5, 0.5], [1])
        assert (found.status, found.gap) == ("optimal", None)

    def test_a_point_outside_a_cone_has_none(self):
        disc = term(SecondOrderCone(1, 2), [[1], [0]], [0, 1])
        problem = program([0], squares([[1]], [2]), disc)
        assert verdict(problem, [1], None, [2, -2]).gap < 1e-12
        assert verdict(problem, [1 + 1e-13], None, [2, -2]).gap is None

    def test_tall_data_proves_its_own_convexity(self):
        design, target = regression(3000, 500)
        x = cp.Variable(500)
        problem = minimise(cp.sum_squares(design @ x - target) + 1e-9 * cp.max(x))
        gap = solve(problem).gap
        optimum = np.linalg.lstsq(design, target, None)[1][0]
        assert abs(problem.value - optimum) - 1e-8 <= gap <= 1e-6 * optimum


def conflict(problem, x, *duals, standard=WIDE):
    return Judge(problem, 1e-6).infeasibility(answer(problem, x, *duals), standard).status


class TestFarkas:
    def test_a_length_that_is_not_a_number_is_no_proof(self):
        steep = term(LowPower(np.ones(1), p=-1.0), [[1, 0]], [0])
        problem = program([0, 0], steep, term(Norm2(np.ones(1), 2), 1e200 * np.eye(2), [0, 0]))
        for x in ([0, 0], [1e-200, 0], [1e200, 1e200]):
            assert conflict(problem, x, [0], [0, 0]) is None

    def test_an_outlier_hides_no_conflict(self):
        problem = program([0], squares([[1]], [1e12]), below([[1], [-1]], [1, -1.01]))
        assert conflict(problem, [1], None, [1, 1]) == "infeasible"

    @pytest.mark.parametrize(("excess", "status"), [(5e-9, None), (1e-7, "infeasible")])
    def test_no_conflict_below_the_absolute_tolerance_counts(self, excess, status):
        problem = program([0], below([[1], [-1]], [0, -excess]))
        assert conflict(problem, [0], [1, 1]) == status

    def test_a_narrow_conflict_counts_only_by_the_narrow_standard(self):
        problem = program([0], below([[1], [-1]], [1e9, -1e9 - 40]))
        assert conflict(problem, [1e9], [1, 1]) is None
        assert conflict(problem, [1e9], [1, 1], standard=NARROW) == "infeasible"

    @pytest.mark.parametrize(("limit", "status"), [(-2, "infeasible"), (-1 - 1e-5, None)])
    def test_a_narrower_conflict_needs_a_smaller_residual(self, limit, status):
        problem = program([0, 0], below([[1, 1], [-1, -1 - 1e-10]], [1, limit]))
        assert conflict(problem, [0.5, 0.5], [1, 1]) == status

    def test_a_point_that_has_run_off_adds_nothing_to_the_conflict(self):
        problem = program([0, 0], below([[1, 1], [-1, -1 + 1e-13]], [1, 0]))
        assert conflict(problem, [-1e14, 1e14], [1, 1]) is None


def ray(problem, x, direction):
    return Judge(problem, 1e-6).unboundedness(np.array(x, float), np.array(direction, float))


class TestRay:
    @pytest.mark.parametrize(("jitter", "status"), [(0, "unbounded"), (1e-12, None)])
    def test_the_curvature_of_a_definite_form_stops_it(self, jitter, status):
        problem = program([-1, -1], form(np.array([[1, -1], [-1, 1]]) + jitter * np.eye(2)))
        assert ray(problem, [0, 0], [1, 1]) == status

    def test_an_infinite_limit_does_not(self):
        problem = program([-1, -1], below(np.eye(2), [1, np.inf]))
        assert ray(problem, [0, 0], [0, 1]) == "unbounded"
        assert ray(problem, [0, 0], [1, 1]) is None

    def test_it_descends_by_more_than_its_error(self):
        problem = program([1, -1], equal([[1, -1]], [0]))
        assert ray(problem, [0, 0], [1, 1 + 1e-11]) is None
