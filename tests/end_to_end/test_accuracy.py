"""The stopping test: proven gaps, units, raw data and flat directions."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from sklearn import datasets

import cvxsliding
from benchmarks.workloads import shapes_image
from tests.helpers import assert_matches_clarabel, clarabel, minimise, regression, solve

LOSSES = {
    "squares": cp.sum_squares,
    "l1": cp.norm1,
    "norm": cp.norm,
    "worst": cp.norm_inf,
    "huber": lambda r: cp.sum(cp.huber(r)),
}


@given(st.integers(0, 10**6), st.sampled_from(["auto", "rf_sgs", "rf_assgs"]), st.integers(1, 12))
def test_gap_is_never_below_the_true_error(seed, algorithm, iterations):
    rng = np.random.default_rng(seed)
    design, target = regression(int(rng.integers(3, 20)), 8, seed)
    x, rows = cp.Variable(8), rng.standard_normal((5, 8))
    penalty = [cp.norm1(x), cp.tv(x), cp.max(rows @ x), cvxsliding.slope(x, np.arange(8.0)[::-1])]
    constraints = [[], [x >= -0.2, x <= 0.4], [x >= 0, cp.sum(x) == 1]][rng.integers(3)]
    ridge = 0 if constraints and algorithm == "auto" else rng.uniform(0.5, 3)
    cost = (
        cp.sum_squares(design @ x - target) + ridge * cp.sum_squares(x) + penalty[rng.integers(4)]
    )
    problem = minimise(cost, *constraints)
    optimum = clarabel(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stats = solve(problem, algorithm=algorithm, max_iters=iterations, warm_start=False)
    proofs = [(row.objective, row.gap) for row in stats.history if row.gap is not None]
    assert proofs
    for value, gap in proofs + [(problem.value, stats.gap)] * (stats.gap is not None):
        assert gap >= abs(value - optimum) - 1e-9 * abs(optimum)


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e3, 1e6])
@pytest.mark.parametrize("scaled", ["objective", "data", "columns"])
@pytest.mark.parametrize("loss", LOSSES)
def test_units_change_neither_status_nor_accuracy(loss, scaled, factor):
    design, target = regression(40, 10)

    def build(objective=1.0, data=1.0, columns=1.0):
        units = np.where(np.arange(10) % 3 == 0, columns, 1.0)
        x = cp.Variable(10)
        residual = (data * design * units @ x - data * target) / data
        cost = objective * (LOSSES[loss](residual) + 0.1 * units @ cp.abs(x))
        return minimise(cost, data * units @ x <= -data)

    expected = clarabel(build()) * (factor if scaled == "objective" else 1)
    problem = build(**{scaled: factor})
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("load", [datasets.load_wine, datasets.load_breast_cancer])
def test_regression_on_raw_features(load, loss):
    data = load().data
    x, intercept = cp.Variable(data.shape[1] - 1), cp.Variable()
    assert_matches_clarabel(
        minimise(LOSSES[loss](data[:, 1:] @ x + intercept - data[:, 0]) + 0.01 * cp.norm1(x))
    )


def test_a_curved_constraint_on_raw_features():
    data = datasets.load_breast_cancer().data
    x, area = cp.Variable(29), data[:, 3]
    limit = cp.norm(np.delete(data, 3, axis=1) @ x - area) <= 0.2 * np.linalg.norm(area)
    assert assert_matches_clarabel(minimise(cp.pnorm(x, 1.5), limit)).newton_steps < 200


@pytest.mark.parametrize("loss", LOSSES)
def test_nearly_dependent_columns_do_not_hide_the_optimum(loss):
    """A quartic in the calendar year has a condition number near 1e9 in the best units."""
    years = np.linspace(1950, 2000, 80)
    target, x = 100 * np.sin(years / 8) + years, cp.Variable(5)
    expected = clarabel(minimise(LOSSES[loss](np.vander((years - 1975) / 25, 5) @ x - target)))
    problem = minimise(LOSSES[loss](np.vander(years, 5) @ x - target))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(problem, warm_start=False)
    # The largest residual has a rounding of half the tolerance, so last digits decide its status.
    assert problem.status == cp.OPTIMAL or loss == "worst"
    assert problem.value == pytest.approx(expected, rel=1e-5)


def twin_columns(rows, columns, distance):
    """A design with two nearly equal columns, a sound one with the same range, and a target."""
    rng = np.random.default_rng(0)
    # Orthogonal, so that all else converges at once.
    sound = np.linalg.qr(rng.standard_normal((rows, columns)))[0] * np.sqrt(rows)
    target = sound[:, 2::5].sum(axis=1) + 0.05 * sound[:, 1] + rng.standard_normal(rows)
    design = sound.copy()
    design[:, 1] = sound[:, 0] + distance * sound[:, 1]
    return design, sound, target


@pytest.mark.parametrize("distance", [1e-5, 1e-7])
@pytest.mark.parametrize("weight", [0, 20])
@pytest.mark.parametrize("loss", ["squares", "huber"])
def test_sliding_does_not_stop_in_a_valley_that_it_has_not_seen(loss, weight, distance):
    design, sound, target = twin_columns(2000, 400, distance)
    x, values = cp.Variable(400), []
    for data in (sound, design):
        problem = minimise(LOSSES[loss](data @ x - target) + weight * cp.norm1(x[2:]))
        solve(problem, warm_start=False)
        assert problem.status == cp.OPTIMAL
        values.append(problem.value)
    if loss == "squares" and not weight:
        assert values[0] == pytest.approx(np.linalg.lstsq(sound, target, None)[1][0], rel=1e-6)
    assert values[1] == pytest.approx(values[0], rel=2e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("flat", [1e-5, 1e-7])
@pytest.mark.parametrize("form", [np.asarray, cvxsliding.operator])
def test_a_few_tiny_singular_values_never_give_a_wrong_optimum(form, flat):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 300)))[0] for rows in (600, 300))
    design = left * np.where(np.arange(300) < 3, flat, 1.0) @ right
    target = rng.standard_normal(600)
    if form is cvxsliding.operator:
        design = aslinearoperator(design)
    problem = minimise(cp.sum_squares(form(design) @ cp.Variable(300) - target))
    solve(problem)
    if form is np.asarray or flat > 1e-7 or problem.status == cp.OPTIMAL:
        assert problem.status == cp.OPTIMAL
        optimum = target @ target - np.sum((target @ left) ** 2)
        assert problem.value == pytest.approx(optimum, rel=1e-6)
    else:
        assert problem.status == cp.USER_LIMIT


@pytest.mark.parametrize("loss", LOSSES)
def test_an_exact_fit_is_optimal(loss):
    design, target = regression(6, 15)
    problem = minimise(LOSSES[loss](design @ cp.Variable(15) - target))
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.value < 1e-10


def test_a_large_constant_does_not_excuse_a_poor_point():
    design, target = regression(40, 10)
    x = cp.Variable(10)
    solve(minimise(cp.sum_squares(design @ x - target) + 1e7))
    np.testing.assert_allclose(x.value, np.linalg.lstsq(design, target, None)[0], atol=1e-3)


def test_a_degenerate_transport_problem():
    costs, plan = np.random.default_rng(0).random((60, 80)), cp.Variable((60, 80), nonneg=True)
    margins = cp.sum(plan, axis=1) == 1 / 60, cp.sum(plan, axis=0) == 1 / 80
    assert (
        assert_matches_clarabel(minimise(cp.sum(cp.multiply(costs, plan)), *margins)).newton_steps
        < 100
    )


@pytest.mark.parametrize("smoothing", [0, 1e-4])
def test_sliding_converges_where_a_large_sparse_h_outweighs_f(smoothing):
    rng = np.random.default_rng(0)
    design = sp.random(4000, 2000, 0.002, random_state=0, data_rvs=rng.standard_normal)
    design = sp.csr_array(design + sp.eye(4000, 2000))
    target, x = design @ rng.random(2000) + rng.standard_normal(4000), cp.Variable(2000)
    cost = cp.norm(design @ x - target) + 0.02 * cp.norm1(x)
    problem = minimise(cost + smoothing * cp.sum_squares(cp.diff(x)))
    assert solve(problem).newton_steps == 0
    assert problem.status == cp.OPTIMAL
    residual, steps = design @ x.value - target, np.diff(x.value)
    slope = residual @ design / np.linalg.norm(residual)
    slope -= 2 * smoothing * np.diff(steps, prepend=0, append=0)
    assert np.abs(slope).max() <= 0.02 * 1.001
    np.testing.assert_allclose(slope[x.value != 0], -0.02 * np.sign(x.value[x.value != 0]), 1e-3)


def test_a_grid_is_known_to_be_cheap_to_factorise():
    image, seen = cp.Variable((64, 64)), np.random.default_rng(0).random((64, 64)) < 0.5
    misfit = cp.sum_squares(cp.multiply(seen, image - shapes_image(64)))
    assert assert_matches_clarabel(minimise(misfit + 0.05 * cp.tv(image))).inner_iters < 5000
