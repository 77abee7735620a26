"""Coordinate sweeps by column and by row, and quasi-Newton steps: counts, and Clarabel's values."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsliding import jit
from cvxsliding.operators import affine
from cvxsliding.solvers.first_order.inner import dual_coordinate_ascent as row_loop
from cvxsliding.solvers.routing.planning import Planner
from cvxsliding.solvers.working_set import proximal_newton
from cvxsliding.solvers.working_set.box_newton import box_newton
from tests.helpers import assert_matches_clarabel, clarabel, minimise, solve
from tests.solvers.test_first_order import documents


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """The models are small so that Clarabel is quick, and the choices are those for large ones."""
    monkeypatch.setattr(Planner, "least_work", 3e8)
    monkeypatch.setattr(jit, "ledger", jit.Ledger(price=0.0))


@pytest.fixture
def layout(request, monkeypatch):
    """Dense columns have an inner loop with compiled code, and "plain" ones the loop without."""
    if request.param == "plain":
        monkeypatch.setattr(proximal_newton, "repays_loading", lambda work: False)
    return request.param


def phases(stats):
    return {step.phase for step in stats.history}


def data(layout):
    """Positively correlated columns, and a target with a large mean."""
    if layout == "sparse":
        design, score = documents(150, 600, 600)
        design = sp.hstack([design[:, :450], sp.csc_array((150, 750)), design[:, 450:]]).tocsc()
        return design, score + 3
    rng = np.random.default_rng(0)
    design = rng.standard_normal((60, 900))
    return design + 1, design[:, :8] @ rng.standard_normal(8) + rng.standard_normal(60) + 3


LOSSES = {
    "squares": lambda fit, target: cp.sum_squares(cp.multiply(1 + target**2 / 20, fit - target)),
    "huber": lambda fit, target: cp.sum(cp.huber(fit - target, 0.5)),
    "logistic": lambda fit, target: 4 * cp.sum(cp.logistic(cp.multiply(np.sign(3 - target), fit))),
    "poisson": lambda fit, target: cp.sum(cp.exp(fit)) - np.abs(target) @ fit,
    "root": lambda fit, target: 6 * cp.norm(fit - target),
}


@pytest.mark.parametrize(
    ("layout", "loss"),
    [("dense", "squares"), ("dense", "huber"), ("dense", "root")]
    + [("plain", "squares"), ("plain", "huber"), ("plain", "root")]
    + [("sparse", "squares"), ("sparse", "logistic"), ("sparse", "poisson")],
    indirect=["layout"],
)
def test_a_weighted_lasso_with_an_intercept_and_a_bound_takes_few_gradients(layout, loss):
    design, target = data(layout)
    x, intercept = cp.Variable(design.shape[1]), cp.Variable()
    weights = np.random.default_rng(1).uniform(1, 2, x.size) * (1 if layout == "sparse" else 12)
    bound = x <= 0.1
    problem = minimise(LOSSES[loss](design @ x + intercept, target) + weights @ cp.abs(x), bound)
    value, expected = clarabel(problem), bound.dual_value
    stats = solve(problem, warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(value, rel=1e-6))
    assert phases(stats) == {"sweeps"}
    assert stats.gradient_evals <= (30 if loss == "root" else 16)
    assert 0 < np.count_nonzero(x.value) < x.size / 8
    np.testing.assert_allclose(bound.dual_value, expected, atol=1e-3 * weights.max())


@pytest.mark.parametrize("layout", ["dense", "plain", "sparse"], indirect=True)
def test_sparse_groups_with_signs_and_a_ridge(layout):
    design, target = data(layout)
    x = cp.Variable((5, design.shape[1] // 5), nonneg=True)
    scaled = cp.multiply(np.arange(2, 7)[:, None] / 4, x)
    penalty = cp.sum(cp.norm(scaled, 2, axis=0)) + 0.2 * cp.sum(cp.abs(x - 0)) + cp.sum_squares(x)
    fit = cp.sum_squares(design @ cp.vec(x, order="C") + cp.Variable() - target)
    stats = assert_matches_clarabel(minimise(fit + (4 if layout == "sparse" else 20) * penalty))
    assert phases(stats) == {"sweeps"}
    assert stats.gradient_evals <= 12


@pytest.mark.parametrize(("mean", "unit"), [(1e4, 1.0), (0.0, 1e22), (0.0, 1e-22)])
@pytest.mark.parametrize("layout", ["plain"], indirect=True)
def test_columns_that_single_precision_cannot_hold(layout, mean, unit):
    design, target = data(layout)
    x, intercept = cp.Variable(900), cp.Variable()
    value = clarabel(minimise(cp.sum_squares(design @ x + intercept - target) + 30 * cp.norm1(x)))
    units = np.where(np.arange(900) % 2, unit, 1.0)
    fit = cp.sum_squares(((design + mean) * units) @ x + intercept - target)
    stats = solve(problem := minimise(fit + 30 * units @ cp.abs(x)), warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(value, rel=1e-6))
    assert phases(stats) == {"sweeps"}


def test_a_path_of_penalties_with_changing_data():
    design, target = data("dense")
    x, weight, matrix = cp.Variable(900), cp.Parameter(nonneg=True), cp.Parameter(design.shape)
    problem = minimise(cp.sum_squares(matrix @ x + cp.Variable() - target) + weight * cp.norm1(x))
    for weight.value, matrix.value in ((30, design), (25, design), (25, design[::-1].copy())):
        stats, value = solve(problem), problem.value
        fit = cp.sum_squares(matrix.value @ x + cp.Variable() - target)
        assert phases(stats) == {"sweeps"}
        assert value == pytest.approx(clarabel(minimise(fit + weight.value * cp.norm1(x))), 1e-6)


@pytest.mark.parametrize("case", ["sparse", "bounded", "not sparse", "inconsistent"])
@pytest.mark.parametrize("layout", ["dense", "plain"], indirect=True)
def test_wide_equations_are_a_few_lassos(case, layout):
    rng = np.random.default_rng(0)
    sensing, x = (
        rng.standard_normal((70, 300)) * 10 ** rng.uniform(-2, 2, (70, 1)),
        cp.Variable(300),
    )
    sensing[0] = sensing[1]
    seen = sensing @ (
        rng.uniform(0.1, 1, 300) * (np.arange(300) < (50 if case == "not sparse" else 8))
    )
    seen[0] += case == "inconsistent"
    limits = [sensing @ x == seen, *[x >= 0, x <= 1] * (case == "bounded")]
    problem = minimise(rng.uniform(1, 1.5, 300) @ cp.abs(x), *limits)
    if case == "inconsistent":
        solve(problem)
        assert problem.status == cp.INFEASIBLE
        return
    stats = assert_matches_clarabel(problem)
    assert stats.history[0].phase == "sweeps"
    assert case == "not sparse" or (phases(stats) == {"sweeps"} and stats.gradient_evals <= 30)


def test_the_norm_of_a_residual_that_starts_at_zero():
    design, _ = data("dense")
    x, intercept = cp.Variable(900), cp.Variable()
    cost = cp.norm(design @ x + intercept) + cp.norm1(x) - 1.5 * x[0] + cp.sum_squares(x) + 1
    assert_matches_clarabel(minimise(cost))


def test_sweeps_give_way_on_an_unbounded_model():
    design, target = data("sparse")
    x = cp.Variable(design.shape[1])
    problem = minimise(cp.sum_squares(design @ x - target) + cp.norm1(x) - 2 * x[700])
    solve(problem)
    assert problem.status == cp.UNBOUNDED


def test_newton_steps_within_a_box_hold_the_limits_that_they_meet():
    rng = np.random.default_rng(0)
    root, slopes = rng.standard_normal((40, 30)), rng.standard_normal(30)
    hessian, limit = root.T @ root, np.full(30, 0.15)
    move = box_newton(hessian.copy(), slopes, -limit, limit)
    is_held = np.abs(move) == limit
    assert is_held.sum() >= 2
    assert (np.abs(move) <= limit).all()
    np.testing.assert_allclose((hessian @ move + slopes)[~is_held], 0, atol=1e-10)


@pytest.mark.parametrize("extra", ["nothing", "intercept", "l1 and bounds"])
def test_a_hinge_loss_on_sparse_data_takes_few_sweeps(extra):
    design, score = documents(400, 1500, 30)
    x = cp.Variable(1500)
    fit = design @ x + (cp.Variable() if extra == "intercept" else 0)
    cost = cp.sum(cp.pos(1 - cp.multiply(np.sign(score), fit))) + cp.sum_squares(x)
    is_held = extra == "l1 and bounds"
    stats = assert_matches_clarabel(
        minimise(cost + 0.1 * is_held * cp.norm1(x), *[x <= 0.3] * is_held)
    )
    assert stats.newton_steps == 0
    assert stats.inner_iters <= 160


def test_runs_of_sorted_rows_whose_entries_coincide_or_cancel(monkeypatch):
    monkeypatch.setattr(row_loop, "_CACHED_ENTRIES", 0)
    monkeypatch.setattr(affine, "_FEWEST_DATA_ENTRIES", 0)
    design, score = documents(300, 900, 30)
    design, labels = sp.csc_array(design[score.argsort()]), np.sign(np.sort(score))
    x, other = cp.Variable(900), design @ sp.diags_array(np.arange(900) % 3 - 1.0)
    hinges = cp.pos(1 - cp.multiply(labels, design @ x + other @ x))
    stats = assert_matches_clarabel(minimise(np.linspace(0.5, 1, 300) @ hinges + cp.sum_squares(x)))
    assert stats.newton_steps == 0
    assert stats.inner_iters <= 60


def test_total_variation_on_a_graph_takes_few_sweeps():
    rng = np.random.default_rng(0)
    x, seen = cp.Variable(500), (np.arange(500) > 250) + 0.5 * rng.standard_normal(500)
    ends = np.arange(500).repeat(5)
    jumps = x[ends] - x[(ends + rng.integers(2, 40, len(ends))) % 500]
    stats = assert_matches_clarabel(
        minimise(cp.sum(cp.huber(x - seen, 0.5)) + 0.1 * cp.norm1(jumps))
    )
    assert stats.newton_steps == 0
    assert stats.inner_iters <= 300


@pytest.mark.parametrize("loss", ["squares", "hinge"])
def test_sparse_data_is_copied_about_once(loss):
    design, score = documents(4000, 2000, 400)
    x = cp.Variable(2000)
    hinge = cp.sum(cp.pos(1 - cp.multiply(np.sign(score), design @ x))) + cp.sum_squares(x)
    lasso = cp.sum_squares(design @ x - score) + 20 * cp.norm1(x)
    solve(minimise(cost := hinge if loss == "hinge" else lasso))  # loads the kernels
    tracemalloc.start()
    solve(problem := minimise(cost), warm_start=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.status == cp.OPTIMAL
    assert peak <= 1.6 * (design.data.nbytes + design.indices.nbytes)


def test_correlated_columns_under_a_softmax_take_few_gradients():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((1500, 60)) + 3 * rng.standard_normal((1500, 1))
    noisy = design @ rng.standard_normal((60, 6)) / 10 + rng.gumbel(size=(1500, 6))
    chosen, weights = np.eye(6)[noisy.argmax(axis=1)], cp.Variable((60, 6))
    scores = design @ weights
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(chosen, scores))
    problem = minimise(loss + cp.sum_squares(weights) / 2)
    stats = solve(problem)
    assert phases(stats) == {"quasi-newton"}
    assert stats.gradient_evals <= 60
    # With a ridge of 1, half the squared gradient bounds the error.
    probabilities = np.exp(scores.value) / np.exp(scores.value).sum(axis=1, keepdims=True)
    gradient = design.T @ (probabilities - chosen) + weights.value
    assert (gradient**2).sum() / 2 <= 1e-6 * problem.value


def test_columns_in_raw_units_under_an_exponential_take_few_gradients():
    rng = np.random.default_rng(0)
    standard = rng.standard_normal((2500, 40)) + rng.standard_normal((2500, 1))
    counts, x = rng.poisson(np.exp(standard[:, :4].sum(axis=1) / 8)), cp.Variable(40)
    design = standard * 10 ** rng.uniform(-3, 3, 40)
    problem = minimise(cp.sum(cp.exp(design @ x)) - counts @ (design @ x))
    stats = solve(problem)
    assert phases(stats) == {"quasi-newton"}
    assert stats.gradient_evals <= 40
    means = np.exp(design @ x.value)
    gradient, hessian = (means - counts) @ standard, (standard.T * means) @ standard
    assert gradient @ np.linalg.solve(hessian, gradient) / 2 <= 1e-6 * abs(problem.value)


def test_quasi_newton_steps_cross_a_flat_start():
    design, score = documents(600, 3000, 20)
    x = cp.Variable(3000)
    fit = cp.sum(cp.huber(design @ x + cp.Variable() - score - 300))
    stats = assert_matches_clarabel(minimise(fit + cp.sum_squares(x)))
    assert phases(stats) == {"quasi-newton"}
    assert stats.gradient_evals <= 80
