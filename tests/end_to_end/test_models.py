"""Whole models: those that users write, random ones, and the benchmark workloads."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.workloads import OPTIMA, WORKLOADS
from cvxsliding.solvers.working_set import restricted_sliding as working_set
from cvxsliding.solvers.working_set.proximal_newton import ProximalNewton
from tests import random_models
from tests.helpers import (
    assert_feasible,
    assert_matches_clarabel,
    clarabel,
    minimise,
    regression,
    solve,
)
from tests.user_models import MODELS

FIRST_ORDER_ONLY = set(WORKLOADS) - {"hinge_classifier", "trend_filter"}


@pytest.mark.parametrize("name", MODELS)
def test_user_model_matches_clarabel(name):
    assert_matches_clarabel(MODELS[name]())


@pytest.mark.parametrize("name", MODELS)
def test_tight_tolerance_is_reached(name):
    problem = MODELS[name]()
    solve(problem, tol=1e-9)
    value = problem.value
    assert problem.status == cp.OPTIMAL
    assert_feasible(problem, 1e-9)
    factor = max(1, 1 / abs(value))
    expected = clarabel(cp.Problem(problem.objective * factor, problem.constraints)) / factor
    assert value == pytest.approx(expected, rel=5e-9)


# Seeds with a stale budget multiplier, a runaway scale estimate, or smooth terms among kinks.
HARD_SEEDS = (10018, 10086, 10101, 10130, 10897, 11099, 20284, 20344)


@pytest.mark.parametrize("seed", [*range(150), *HARD_SEEDS])
def test_random_model_matches_clarabel(seed):
    word, figures = random_models.compare(seed)
    assert word in ("optimal", "infeasible", "unbounded", "no reference"), figures


@pytest.mark.parametrize("name", WORKLOADS)
def test_workload_reaches_its_optimum(name):
    problem = WORKLOADS[name]()
    stats = solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(OPTIMA[name], rel=1e-6)
    assert_feasible(problem)
    assert stats.newton_steps == 0 or name not in FIRST_ORDER_ONLY
    assert stats.gradient_evals <= 45 or name != "paper_fused_lasso"


def sparse_solutions(x, levels):
    groups = cp.reshape(x, (x.size // 4, 4), order="C")
    return {
        "l1": (30 * cp.norm1(x), []),
        "elastic net": (30 * cp.norm1(x) + cp.sum_squares(x - 0.1), []),
        "nonnegative": (20 * cp.sum(x), [x >= 0]),
        "groups": (60 * cp.mixed_norm(groups, 2, 1), []),
        "sparse groups": (40 * cp.mixed_norm(groups, 2, 1) + 10 * cp.norm1(x), []),
        "l1 ball": (0, [cp.norm1(x) <= 3]),
        "oscar": (25 * cp.norm1(x) + 9 * cp.sum_largest(cp.abs(x), 5), []),
        "dense after all": (0.01 * cp.norm1(x) + 50 * cp.sum_squares(x), []),
    }[levels]


@pytest.mark.parametrize(
    "name",
    [
        "l1",
        "elastic net",
        "nonnegative",
        "groups",
        "sparse groups",
        "l1 ball",
        "oscar",
        "dense after all",
    ],
)
def test_working_sets_find_the_whole_problems_optimum(name, monkeypatch):
    monkeypatch.setattr(ProximalNewton, "applies", lambda *arguments: False)
    rng = np.random.default_rng(0)
    design = rng.standard_normal((100, 2000))
    target = design[:, :8].sum(axis=1) + 3 + rng.standard_normal(100)
    x, intercept = cp.Variable(2000), cp.Variable()
    penalty, constraints = sparse_solutions(x, name)
    cost = cp.sum_squares(design @ x + intercept - target) + penalty
    stats = assert_matches_clarabel(cp.Problem(cp.Minimize(cost), constraints))
    assert stats.history[0].phase == "all columns"


def test_a_working_set_that_lacks_a_column_is_not_solved_to_the_end(monkeypatch):
    monkeypatch.setattr(working_set, "_MARGIN", 1.0)
    rng = np.random.default_rng(0)
    design, x = rng.standard_normal((100, 2000)), cp.Variable(2000)
    target = design[:, :20].sum(axis=1) + rng.standard_normal(100)
    cost, ball = cp.sum_squares(design @ x - target), cp.norm1(x) <= 10
    watchful = assert_matches_clarabel(minimise(cost, ball))
    monkeypatch.setattr(working_set, "_MIDWAY_TOL", 0.0)
    assert len(watchful.history) < 0.8 * len(solve(minimise(cost, ball), warm_start=False).history)


@pytest.mark.parametrize("rows", ["equalities", "redundant", "limits", "hinges"])
def test_a_few_rows_take_few_inner_steps(rows):
    design, target = regression(1000, 400)
    coupling, x = np.random.default_rng(1).random((8, 400)), cp.Variable(400)
    cost = cp.sum_squares(design @ x - target) + 100 * cp.norm1(x - 0.01)
    constraints = {
        "equalities": [coupling @ x == 1],
        "redundant": [coupling @ x == 1, coupling.sum(axis=0) @ x == 8],
        "limits": [cp.abs(coupling @ x - 30) <= 1, x >= -0.5, x <= 0.5],
        "hinges": [],
    }[rows]
    if rows == "hinges":
        cost += 30 * cp.sum(cp.pos(coupling @ x + 20))
    stats = assert_matches_clarabel(cp.Problem(cp.Minimize(cost), constraints))
    slid = [row for row in stats.history if row.phase == "sliding"]
    assert slid[-1].inner_iters <= 5 * len(slid)


@pytest.mark.parametrize("kind", ["basis pursuit", "absolute errors", "no interior"])
def test_wide_data_takes_few_newton_steps(kind):
    rng = np.random.default_rng(0)
    design, x = rng.standard_normal((80, 700)), cp.Variable(700)
    target = design @ (rng.standard_normal(700) * (rng.random(700) < 0.05))
    rows = rng.random((6, 700))
    problem = {
        "basis pursuit": minimise(cp.norm1(x), design @ x == target),
        "absolute errors": minimise(cp.norm1(design @ x - target) + 2 * cp.norm1(x)),
        "no interior": minimise(
            cp.sum_squares(design @ x - target) + 3 * cp.norm1(x),
            *(rows @ x == 9, rows.sum(axis=0) @ x <= 54, x >= -0.3, x <= 0.3),
        ),
    }[kind]
    assert assert_matches_clarabel(problem).newton_steps <= 30


@pytest.mark.parametrize("extra", ["box", "l1", "anisotropic"])
def test_image_models_on_the_fused_inner_loop(extra):
    noisy = np.kron(np.eye(4), np.ones((10, 10))) + 0.2 * np.random.default_rng(0).standard_normal(
        (40, 40)
    )
    image = cp.Variable((40, 40))
    cost = cp.sum_squares(image - noisy) + 0.2 * cp.tv(image)
    if extra == "l1":
        cost += 0.1 * cp.sum(cp.abs(image - 0.3))
    if extra == "anisotropic":
        cost += 0.1 * cp.sum(cp.abs(cp.diff(image, axis=0)))
    assert_matches_clarabel(
        cp.Problem(cp.Minimize(cost), [image >= 0, image <= 1] * (extra == "box"))
    )


@pytest.mark.parametrize("extra", ["l1", "box", "simplex", "uneven l1"])
def test_long_total_variation_beside_other_terms(extra):
    rng = np.random.default_rng(0)
    x, signal = cp.Variable(300), np.repeat([0.0, 1, -1], 100) + rng.standard_normal(300)
    weights = {"l1": np.ones(300), "uneven l1": np.repeat([1.0, 0.2], 150)}.get(
        extra, np.zeros(300)
    )
    constraints = {"box": [x >= -0.5, x <= 0.5], "simplex": [x >= 0, cp.sum(x) == 9]}.get(extra, [])
    cost = (
        cp.sum_squares(x - signal)
        + rng.uniform(1, 4, 299) @ cp.abs(cp.diff(x))
        + weights @ cp.abs(x)
    )
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), constraints))
