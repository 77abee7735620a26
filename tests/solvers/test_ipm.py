"""The interior-point method: for each cause of slowness, a model with bounded steps or fill."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.solvers.base import Start
from cvxsliding.solvers.ipm.cones.nonsymmetric import ExponentialBarrier, PowerBarrier
from cvxsliding.solvers.ipm.cones.second_order import SecondOrder
from cvxsliding.solvers.ipm.cones.semidefinite import Semidefinite
from cvxsliding.solvers.ipm.costs import barrier_plan
from cvxsliding.solvers.ipm.method import Barrier
from cvxsliding.solvers.linalg import bordered, symmetric
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.routing import route
from cvxsliding.splitting.split import Split
from tests.helpers import assert_matches_clarabel, clarabel, minimise, regression, solve
from tests.solvers.test_contract import context_of


@pytest.fixture
def steps(monkeypatch):
    """Solves with the barrier alone, compares with Clarabel, and returns the number of steps."""

    def barrier_only(model, start, context):
        return Barrier(model, start, context).iterate()

    def count(problem, status=cp.OPTIMAL, value=None):
        expected = clarabel(problem) if status == cp.OPTIMAL and value is None else value
        stats = solve(problem, warm_start=False)
        assert problem.status == status
        assert {row.phase for row in stats.history} - {"search"} == {"barrier"}
        if status == cp.OPTIMAL:
            assert problem.value == pytest.approx(expected, rel=2e-6)
        return stats.newton_steps

    monkeypatch.setattr("cvxsliding.frontend.entry.solve.default_route", barrier_only)
    return count


@pytest.mark.parametrize("scale", [1.0, 1e25])
def test_inexact_gram_matrices_serve_only_where_they_can(scale, steps, monkeypatch):
    rng, uses = np.random.default_rng(0), []
    design, x = rng.standard_normal((600, 20)), cp.Variable(20)
    labels = np.sign(design.sum(axis=1) + rng.standard_normal(600))[:, None]

    def classifier(unit):
        hinge = cp.sum(cp.pos(1 - unit * labels * design @ x))
        return minimise(hinge + unit**2 * cp.sum_squares(x))

    def recording(panel, weights):
        uses.append(panel)
        return symmetric.inexact_gram(panel, weights)

    exact = steps(classifier(scale), value=(value := clarabel(classifier(1.0))))
    monkeypatch.setattr(symmetric.SymmetricMatrix, "repays_inexact_gram", True)
    monkeypatch.setattr(bordered, "inexact_gram", recording)
    assert steps(classifier(scale), value=value) <= exact + 1
    assert len(uses) > exact / 2 if scale == 1 else len(uses) == 1  # the squares overflow


def model_of(problem):
    return Split(parse(problem, ParseCache()).program).model


CONES = [
    SecondOrder(4, 3),
    SecondOrder(2, 9),
    ExponentialBarrier(4),
    PowerBarrier(np.array([0.1, 0.5, 0.7])),
    Semidefinite(2, 3),
]


@pytest.mark.parametrize("cone", CONES, ids=lambda cone: f"{type(cone).__name__}{cone.width}")
def test_a_cone_scales_its_dual_to_its_slack(cone):
    rng = np.random.default_rng(0)
    cone.start(rng.standard_normal(cone.size), np.ones(cone.size), 2.0)
    assert cone.s @ cone.y == pytest.approx(2.0 * cone.degree)
    cone.update_scaling()
    np.testing.assert_allclose(cone.target(2.0, *np.zeros((2, cone.size))), cone.s, atol=1e-8)

    ds, dy = rng.standard_normal((2, cone.size))
    length = 1 / cone.inverse_max_step(ds, dy, 0.01)
    cone.advance((0.7 * length,) * 2, ds, dy, dy)
    assert (cone.violations(-cone.s) <= 0).all()
    diagonal, edges = cone.update_scaling()
    np.testing.assert_allclose(cone.apply_scaling(cone.y), cone.s, atol=1e-8)

    whole, size = np.diag(diagonal), cone.size
    whole[cone.edges()] = whole[cone.edges()[::-1]] = edges
    schur = whole[:size, size:] / diagonal[size:] @ whole[size:, :size]
    expected = cone.change_basis(cone.apply_scaling(cone.change_basis(dy, is_back=True)))
    np.testing.assert_allclose((whole[:size, :size] - schur) @ dy, expected, atol=1e-8)


@pytest.mark.parametrize("distance", [1e-5, 3e-7])
def test_a_point_just_outside_a_power_cone_is_projected(steps, distance):
    on_boundary, normal = np.array([2.0, 8.0, 4.0]), np.array([-1.0, -0.25, 1.0])
    x, point = cp.Variable(3), on_boundary + distance * normal / np.linalg.norm(normal)
    problem = minimise(cp.norm(x - point), cp.PowCone3D(x[0], x[1], x[2], 0.5))
    steps(problem, value=distance)


def arbitrage(spread):
    """Between two large pools of constant product, with its optimal value."""
    reserves, trade = 1e6 * np.array([[1.0, 1.0], [1.0, 1 + spread]]), cp.Variable((2, 2))
    pools = [cp.geo_mean(r + t) >= np.sqrt(r.prod()) for r, t in zip(reserves, trade, strict=True)]
    problem = minimise(cp.sum(trade[:, 1]), cp.sum(trade[:, 0]) == 0, *pools)
    least = np.sqrt(reserves.prod(axis=1)).sum() ** 2 / reserves[:, 0].sum()
    return problem, least - reserves[:, 1].sum()


@pytest.mark.parametrize("spread", [0.1, 0.01])
def test_a_small_profit_between_two_large_pools_is_found(spread):
    problem, value = arbitrage(spread)
    solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(value, rel=2e-6))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("spread", [2e-3, 1e-3, 5e-4, 1e-4])
def test_a_tiny_profit_does_not_pass_for_zero(spread):
    """It is 1e-6 to 1e-9 of the reserves, so the last digits decide which status it earns."""
    problem, value = arbitrage(spread)
    solve(problem)
    accuracy = {cp.OPTIMAL: 2e-6, cp.OPTIMAL_INACCURATE: 2e-4, cp.USER_LIMIT: 1.0}[problem.status]
    assert problem.value == pytest.approx(value, rel=accuracy)


def lyapunov(seed, abscissa):
    A, P = np.random.default_rng(seed).standard_normal((8, 8)), cp.Variable((8, 8), symmetric=True)
    A += (abscissa - np.linalg.eigvals(A).real.max()) * np.eye(8)
    return A, P


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_an_unstable_system_has_no_lyapunov_function():
    statuses = []
    for A, P in (lyapunov(seed, 0.5) for seed in range(5)):
        solve(problem := minimise(0, P >> np.eye(8), A.T @ P + P @ A << 0))
        statuses.append(problem.status)
    assert set(statuses) <= {cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE}
    assert statuses.count(cp.INFEASIBLE) >= 4


def test_a_matrix_inequality_is_solved_to_a_tight_tolerance():
    A, P = lyapunov(0, -0.1)
    problem = minimise(cp.trace(P), A.T @ P + P @ A << -np.eye(8))
    solve(problem, tol=1e-10)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(P.value, solve_continuous_lyapunov(A.T, -np.eye(8)), atol=1e-7)


@pytest.mark.parametrize(
    ("order", "count", "columns"),
    [(2, 30, 3), (14, 1, 40), (14, 2, 400), (24, 1, 60)],
    ids=["many small", "one array", "wide", "from data"],
)
def test_semidefinite_rows_of_any_shape_enter_in_their_eigenbasis(steps, order, count, columns):
    rng, x = np.random.default_rng(0), cp.Variable(columns)
    limits = []
    for _ in range(count):
        data = rng.standard_normal((order * order, columns))
        matrix = cp.reshape(data @ x, (order, order), order="F")
        limits.append(matrix + np.eye(order) >> 0)
    assert steps(minimise(cp.sum_squares(x - 1), *limits)) <= 20


def transport(size):
    plan, costs = cp.Variable((size, size), nonneg=True), np.random.default_rng(0).random(size**2)
    margins = cp.sum(plan, axis=1) == 1 / size, cp.sum(plan, axis=0) == 1 / size
    return minimise(costs @ cp.vec(plan, order="F"), *margins), plan


def test_a_degenerate_model_with_dependent_rows_ends_on_its_vertex(steps):
    problem, plan = transport(25)
    assert steps(problem) <= 16
    assert np.count_nonzero(plan.value) == 25


def test_a_transport_plan_is_eliminated_as_a_diagonal():
    layout = barrier_plan(model_of(transport(130)[0])).layout
    assert layout.is_diagonal and len(layout.border) == 260


BOUNDED = {
    "power under two": lambda z: cp.sum(cp.abs(z) ** 1.5),
    "p-norm": lambda z: cp.pnorm(z, 3),
    "largest": lambda z: cp.sum_largest(z, 4),
    "sum of norms": lambda z: cp.sum(cp.norm(cp.reshape(z, (3, 8), order="F"), axis=0)),
    "log-sum-exp": cp.log_sum_exp,
    "logistic": lambda z: cp.sum(cp.logistic(z)) - 15,
    "huber": lambda z: cp.sum(cp.huber(z, 0.1)),
    "nuclear": lambda z: cp.normNuc(cp.reshape(z, (4, 6), order="F")),
    "eigenvalue": lambda z: cp.sigma_max(cp.reshape(z, (4, 6), order="F")),
}


@pytest.mark.parametrize("is_bound", [False, True])
@pytest.mark.parametrize("name", BOUNDED)
def test_every_function_and_every_bound_on_one_has_a_barrier(name, is_bound, steps):
    rng, x = np.random.default_rng(0), cp.Variable(6)
    atom, fit = BOUNDED[name](rng.standard_normal((24, 6)) @ x), cp.sum_squares(x - np.arange(6))
    assert steps(minimise(fit, atom <= 4) if is_bound else minimise(fit + atom)) <= 25


def test_a_bound_on_the_tail_of_many_scenarios_takes_few_steps(steps):
    rng, w = np.random.default_rng(0), cp.Variable(20, nonneg=True)
    returns = (
        rng.normal(0.05, 0.03, 20) + rng.standard_t(5, (2000, 20)) + rng.normal(size=(2000, 1))
    )
    limits = cp.sum(w) == 1, cp.sum_largest(-returns @ w, 100) <= 240
    assert steps(minimise(-returns.mean(axis=0) @ w, *limits)) <= 25


@pytest.mark.parametrize("shift", [0.0, 1e6])
@pytest.mark.parametrize("limit", [1e8, 1e20])
def test_inactive_rows_and_a_far_origin_cost_few_steps(shift, limit, steps):
    design, target = regression(30, 8)
    x = cp.Variable(8)
    plain = minimise(cp.norm1(design @ x - target), cp.diff(x) >= 0)
    moved = x - shift
    inactive = [x <= limit, design[:3] @ x >= -limit, cp.norm(x) <= limit]
    far = minimise(cp.norm1(design @ moved - target), cp.diff(moved) >= 0, *inactive)
    assert steps(far, value=clarabel(plain)) <= steps(plain) + 6


def test_certificates_come_from_the_iterates(steps):
    rows, x = np.random.default_rng(0).standard_normal((12, 8)), cp.Variable(8)
    crossed = rows @ x <= 1, rows.sum(axis=0) @ x >= 13
    assert steps(minimise(cp.sum_squares(x), *crossed), cp.INFEASIBLE) <= 12
    dependent = rows[:4] @ x == 1, rows[:4].sum(axis=0) @ x == 5
    assert steps(minimise(cp.norm1(x), *dependent), cp.INFEASIBLE) <= 12
    apart = cp.norm(x) <= 1, cp.log_sum_exp(x) <= 0
    assert steps(minimise(cp.sum(x), *apart), cp.INFEASIBLE) <= 15
    assert steps(minimise(rows[0] @ x, rows[:5] @ x <= -1), cp.UNBOUNDED) <= 25


def storage(hours):
    flow = cp.Variable((2, hours), bounds=[-1, 1])
    level = cp.cumsum(flow, axis=1)
    return minimise(cp.sum(flow @ np.sin(np.arange(hours))), level >= 0, level <= 4)


def derivative(length):
    top = cp.Variable(length)
    return minimise(cp.norm1(cp.cumsum(cp.cumsum(top)) - np.sin(np.arange(length))) + cp.tv(top))


def landing(length):
    speed, thrust = cp.Variable((3, length + 1)), cp.Variable((3, length))
    limits = cp.diff(speed, axis=1) == thrust - 0.1, cp.norm(speed, axis=0) <= 9, speed[:, 0] == 1
    return minimise(cp.sum(cp.norm(thrust, axis=0)), *limits)


@pytest.mark.parametrize("build", [storage, derivative, landing])
def test_a_step_is_linear_in_the_horizon(build, steps):
    short, long = (barrier_plan(model_of(build(length))).layout for length in (300, 3000))
    assert long.work <= 12 * short.work and long.memory <= 12 * short.memory
    assert steps(build(100)) <= 25


@pytest.mark.parametrize("shape", [(600, 12), (12, 600)])
def test_dense_data_beside_an_identity_leaves_a_border_of_its_shorter_side(shape, steps):
    design, target = regression(*shape)
    x = cp.Variable(shape[1])
    problem = minimise(cp.norm1(x), cp.norm(design @ x - target) <= 0.9 * np.linalg.norm(target))
    layout = barrier_plan(model_of(problem)).layout
    (panel,) = layout.matrix.panels
    assert panel.array.shape == (600, 12) and len(layout.border) <= 20
    assert steps(problem) <= 20


def test_zeros_of_entries_and_of_groups_are_exact(steps):
    design, target = regression(40, 24)
    x, weight = cp.Variable(24), 0.3 * np.abs(design.T @ target).max()
    groups = cp.sum(cp.norm(cp.reshape(x, (3, 8), order="F"), axis=0))
    for penalty in (cp.norm1(x), groups):
        steps(minimise(cp.sum_squares(design @ x - target) + 2 * weight * penalty))
        assert (x.value == 0).any() and np.abs(x.value[x.value != 0]).min() > 1e-5


def test_no_step_is_planned_that_would_far_outlast_the_time_limit(monkeypatch):
    design, target = regression(1500, 700)
    model = model_of(minimise(cp.norm1(design @ cp.Variable(700) - target)))
    context = context_of(model)
    planner = context.planner(model)
    assert planner.best.barrier and planner.least_work <= planner.best.work < np.inf
    monkeypatch.setattr(Meter, "time_left", 1e-4)
    assert planner.best.work == np.inf
    assert not list(route.finish(model, Start(np.zeros(model.size)), context, ""))


def test_a_root_of_a_variable_fixed_at_zero_needs_no_interior(steps):
    def travel_time(speeds):
        return cp.sum(cp.inv_pos(speeds[1:] + speeds[:-1]))

    squares, inner = cp.Variable(12), cp.Variable(10)
    padded = cp.hstack([0, inner, 0])
    plain = minimise(travel_time(cp.hstack([0, cp.sqrt(inner), 0])), cp.abs(cp.diff(padded)) <= 3)
    limits = cp.abs(cp.diff(squares)) <= 3, squares[0] == 0, squares[-1] == 0
    assert steps(minimise(travel_time(cp.sqrt(squares)), *limits), value=clarabel(plain)) <= 20


def test_a_smooth_function_far_from_its_optimum_does_not_look_infeasible(steps):
    counts, logs = (
        np.histogram(np.random.default_rng(0).gamma(3, size=999), 200)[0],
        cp.Variable(200),
    )
    assert steps(minimise(cp.sum(cp.exp(logs)) - counts @ logs / 999, cp.diff(logs, 2) <= 0)) <= 35


def test_the_scale_of_a_large_array_cost_no_steps(steps):
    (design, target), x = regression(60, 200), cp.Variable(200)

    def classifier(unit):
        loss = cp.sum(cp.logistic(-cp.multiply(np.sign(target), unit * design @ x)))
        return minimise(loss + unit * cp.norm1(x))

    plain = classifier(1.0)
    assert steps(classifier(1e5), value=clarabel(plain)) <= steps(plain) + 2


def test_bounds_on_several_norms_beside_a_fixed_variable(steps):
    points, radii = cp.Variable((3, 4)), cp.Variable(4)
    limits = cp.norm(points, axis=0) <= radii, points[:, 0] == 1, cp.sum(points, axis=1) == 7
    assert steps(minimise(cp.max(radii), *limits)) <= 15


def test_short_steps_among_many_scenarios_are_no_stall():
    """The threshold of a CVaR limit passes thousands of scenarios, a few at each step."""
    returns = np.random.default_rng(1).normal(size=(20_000, 6)) * 0.02 + 0.001
    x, threshold = cp.Variable(6), cp.Variable()
    risk = threshold + 20 * cp.sum(cp.pos(-returns @ x - threshold)) / 20_000
    problem = minimise(-cp.sum(returns @ x), cp.sum(x) == 1, x >= 0, risk <= 0.022)
    assert assert_matches_clarabel(problem).newton_steps < 60


def test_thousands_of_small_cones_reach_the_last_digits():
    rng, x, intercept = np.random.default_rng(0), cp.Variable(40), cp.Variable()
    design = rng.normal(size=(6000, 40))
    errors = design @ x + intercept - (design @ rng.normal(size=40) + rng.standard_t(3, 6000))
    problem = minimise(cp.sum_largest(cp.square(errors), 600) + cp.norm1(x))
    assert assert_matches_clarabel(problem).newton_steps < 50


@pytest.mark.parametrize("loss", [cp.logistic, lambda z: cp.huber(z - 1, 0.1)])
def test_a_local_fit_whose_far_weights_are_next_to_nothing(loss):
    times, noise = np.linspace(0, 10, 5000), np.random.default_rng(0).normal(size=5000)
    c = cp.Variable(3)
    scores = cp.multiply(np.sign(np.sin(times) + noise), np.vander(times, 3) @ c)
    problem = minimise(np.exp(-2 * (times - 3) ** 2) @ loss(scores), cp.norm1(c) <= 50)
    assert assert_matches_clarabel(problem).newton_steps < 30
