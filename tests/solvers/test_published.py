"""The paper's algorithms: check values, theorems, and stochastic oracles."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import cvxsliding
from benchmarks.workloads import OPTIMA, paper_fused_lasso, paper_slope_portfolio
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.solvers.published import run
from cvxsliding.solvers.published.oracles import ExactOracle, SampledOracle
from cvxsliding.solvers.published.schedules import AssgsSchedule, SgsSchedule
from cvxsliding.splitting.split import Split
from tests.helpers import clarabel, lasso, minimise, regression, solve

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
A, B = regression(40, 8)
ROWS = np.random.default_rng(1).standard_normal((30, 8))
PENALTIES = {
    "tv": lambda x: 0.1 * cp.tv(x),
    "max": lambda x: 0.1 * cp.max(ROWS @ x),
    "slope": lambda x: cvxsliding.slope(x, np.linspace(0.1, 0.02, 8)),
    "hinge": lambda x: cp.sum(cp.pos(1 - ROWS @ x)) / 100,
    "mixed": lambda x: cp.norm1(ROWS @ x) / 300 + 0.05 * cp.norm(x[:4]) + 0.05 * cp.norm_inf(x),
}


def model(penalty, ridge=0.2):
    x = cp.Variable(8)
    return minimise(
        cp.sum_squares(A @ x - B) / 80 + ridge * cp.sum_squares(x) + PENALTIES[penalty](x)
    )


def test_table_1_of_the_paper():
    problem = paper_fused_lasso()
    stats = solve(problem, algorithm="rf_assgs", epsilon=1e-3, delta0=0.49, L=2.463, mu=0.08)
    assert (problem.status, problem.solver_stats.num_iters, stats.inner_iters) == (
        "optimal",
        176,
        528,
    )
    assert problem.value - OPTIMA["paper_fused_lasso"] == pytest.approx(8.3e-6, rel=0.01)


@pytest.mark.parametrize(
    ("outer", "inner", "error"), [(10, 130, 7.4e-4), (20, 1088, 1.5e-5), (30, 8346, 5.5e-7)]
)
def test_rf_sgs_matches_an_independent_implementation(outer, inner, error):
    problem = paper_slope_portfolio()
    assert solve(problem, algorithm="rf_sgs", L=0.4, mu=0.1, max_iters=outer).inner_iters == inner
    assert problem.value - OPTIMA["paper_slope_portfolio"] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("ridge", [0.0, 0.2])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("algorithm", "epsilon"), [("rf_sgs", 1e-2), ("rf_assgs", 1e-2), ("rf_assgs", 1e-4)]
)
def test_a_complete_schedule_reaches_epsilon(algorithm, epsilon, penalty, ridge):
    problem = model(penalty, ridge)
    optimum = clarabel(problem)
    solve(problem, algorithm=algorithm, epsilon=epsilon, warm_start=False)
    assert problem.status == cp.OPTIMAL
    assert -1e-9 <= problem.value - optimum <= epsilon


@pytest.mark.parametrize("penalty", PENALTIES)
def test_rf_sgs_stays_under_its_bound_at_every_horizon(penalty):
    problem = model(penalty)
    optimum, constants = clarabel(problem), cvxsliding.explain(problem).constants
    schedule = SgsSchedule(constants["L"], constants["mu"])
    for outer in (1, 3, 6, 12):
        solve(problem, algorithm="rf_sgs", max_iters=outer, warm_start=False)
        assert problem.value - optimum <= schedule.bound(
            outer, constants["Delta_0"], constants["M"], 0
        )


def test_constants_bound_the_true_ones():
    problem = model("tv")
    optimum, x = clarabel(problem), problem.variables()[0].value
    explanation, spectrum = cvxsliding.explain(problem), np.linalg.eigvalsh(A.T @ A / 40) + 0.4
    constants, norm = explanation.constants, np.linalg.norm(np.diff(np.eye(8), axis=0), 2)
    assert explanation.remark_2
    assert constants["mu"] == pytest.approx(spectrum[0]) and constants["mu"] <= spectrum[0]
    assert spectrum[-1] - spectrum[0] <= constants["L"] <= spectrum[-1]
    assert norm**2 <= constants["C_h"] <= 4
    assert constants["B_h"] == pytest.approx(7 * 0.1**2 / 2)
    assert constants["M"] >= 2 * 0.1 * np.linalg.norm(np.diff([0, *(-1) ** np.arange(7), 0]))
    schedule = AssgsSchedule(constants["L"], constants["mu"], 1, 1, 1, 1)
    needed = B @ B / 80 - optimum + schedule.lam * (schedule.beta + schedule.mu) * (x @ x) / 2
    assert constants["Delta_0"] >= needed


def test_the_noise_count_follows_the_theorem():
    schedule = AssgsSchedule(L=16, mu=1, delta0=1, epsilon=0.01, B_h=1, C_h=1, sigma=3)
    N, q = 101, 7 / 8
    expected = (
        8 * 9 * np.log(2) * (1 - q ** (N / 2)) / (5 * 16 * 0.01 * (1 - q**0.5)) * q ** (5 / 2)
    )
    assert (schedule.horizon, schedule.inner_steps(N - 5)) == (N, np.ceil(expected))


def test_without_epsilon_the_gap_decides():
    problem = model("tv")
    optimum = clarabel(problem)
    stats = solve(problem, algorithm="rf_assgs", warm_start=False)
    assert problem.status == cp.OPTIMAL
    assert problem.value - optimum <= stats.gap <= 1e-6 * optimum


@pytest.mark.parametrize("wrong", [{"delta0": 1e-9}, {"L": 1e-3, "mu": 1e-3}, {"mu": 1e4}])
def test_wrong_constants_do_not_make_a_wrong_answer_optimal(wrong):
    problem = model("tv")
    optimum = clarabel(problem)
    solve(problem, algorithm="rf_assgs", epsilon=1e-4, warm_start=False, **wrong)
    assert problem.value - optimum > 1e-2
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats.stop_reason == "schedule"


@pytest.mark.parametrize("algorithm", ["rf_sgs", "rf_assgs"])
def test_models_outside_the_assumptions_are_refused(algorithm):
    x = cp.Variable(8)
    for problem, cause in (
        (lasso(10, 20)[0], "strong convexity"),
        (minimise(cp.sum_squares(x), ROWS @ x <= 1), "unbounded"),
        (minimise(cp.sum_squares(x) + cp.sum(cp.exp(x))), "Lipschitz"),
    ):
        with pytest.raises(cvxsliding.UnsupportedProblemError, match=f'{cause}.*algorithm="auto"'):
            solve(problem, algorithm=algorithm)


def test_the_time_limit_interrupts_an_inner_loop():
    problem = model("hinge")
    solve(problem, algorithm="rf_assgs", epsilon=1e-3, batch_size=1, sigma=1e9, time_limit=0.2)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 0)


@pytest.mark.parametrize("eta", [None, 0.3])
@pytest.mark.parametrize("penalty", ["tv", "hinge", "mixed"])
def test_the_sampled_oracle_is_unbiased_within_its_variance_bound(penalty, eta):
    h = Split(parse(model(penalty), ParseCache()).program, as_published=True).model.h
    x, oracle = np.random.default_rng(0).standard_normal(8), SampledOracle(h, batch_size=3, seed=0)
    errors = np.array([oracle(x, eta) for _ in range(3000)]) - ExactOracle(h)(x, eta)
    assert (np.abs(errors.mean(axis=0)) <= 4 * errors.std(axis=0) / np.sqrt(3000)).all()
    assert oracle.sigma() ** 2 / 100 < (errors**2).sum(axis=1).mean() <= oracle.sigma() ** 2


@pytest.mark.parametrize("algorithm", ["rf_sgs", "rf_assgs"])
def test_the_expected_error_is_within_epsilon(algorithm):
    problem, errors = model("hinge"), []
    optimum = clarabel(problem)
    for seed in (0, 1, 2, 3, 4, 0):
        stats = solve(
            problem, algorithm=algorithm, epsilon=0.02, batch_size=2, seed=seed, warm_start=False
        )
        errors.append(problem.value - optimum)
        assert problem.status == (cp.OPTIMAL if stats.gap <= 0.02 else cp.OPTIMAL_INACCURATE)
    assert np.mean(errors) <= 0.02
    assert errors[0] == errors[-1] and len(set(errors)) == 5


def test_an_understated_sigma_is_not_optimal():
    problem = model("hinge")
    solve(problem, algorithm="rf_assgs", epsilon=1e-5, batch_size=1, sigma=0)
    assert problem.status == cp.OPTIMAL_INACCURATE


def test_sampling_needs_a_sum_over_rows():
    with pytest.raises(cvxsliding.UnsupportedProblemError, match="sum over rows"):
        solve(model("max"), algorithm="rf_sgs", batch_size=2)


@pytest.mark.parametrize("epsilon", [None, 1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("centre", [0.0, 0.25, 0.5])
def test_rf_assgs_ends_soon_where_its_start_is_optimal(centre, epsilon, few_inner_steps):
    x = cp.Variable()
    problem = minimise(cp.square(x - centre) + cp.abs(x))
    solve(problem, algorithm="rf_assgs", epsilon=epsilon)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(centre**2, abs=epsilon or 1e-9)


@pytest.mark.parametrize("epsilon", [None, 1e-4])
@pytest.mark.parametrize("penalty", ["tv", "slope", "hinge"])
def test_rf_assgs_ends_soon_after_the_default_algorithm(penalty, epsilon, few_inner_steps):
    problem = model(penalty)
    optimum = clarabel(problem)
    solve(problem)
    solve(problem, algorithm="rf_assgs", epsilon=epsilon)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(optimum, abs=epsilon or 2e-6 * optimum)


@pytest.fixture
def few_inner_steps(monkeypatch):
    """Fail at once, where a schedule would otherwise run for hours."""
    inner_steps = AssgsSchedule.inner_steps

    def checked(schedule, k):
        assert inner_steps(schedule, k) < 5000
        return inner_steps(schedule, k)

    monkeypatch.setattr(AssgsSchedule, "inner_steps", checked)


def behind_an_operator(scales):
    """A lasso whose modulus 2 min(scales)^2 cannot be computed, and its optimum."""
    x = cp.Variable(len(scales))
    operator = cvxsliding.operator(aslinearoperator(sp.diags_array(scales)))
    best = np.maximum(scales - 0.05, 0) / scales**2
    optimum = np.sum((scales * best - 1) ** 2 + 0.1 * best)
    return minimise(cp.sum_squares(operator @ x - 1) + 0.1 * cp.norm1(x)), optimum


@pytest.mark.parametrize(
    ("size", "algorithm", "epsilon"),
    [(201, "rf_sgs", 1.0), (201, "rf_assgs", None), (2600, "rf_assgs", 1e-2)],
)
def test_a_given_mu_is_taken_where_none_can_be_computed(size, algorithm, epsilon):
    problem, optimum = behind_an_operator(np.linspace(1, 2, size))
    with pytest.raises(cvxsliding.UnsupportedProblemError, match="option mu"):
        solve(problem, algorithm=algorithm, epsilon=epsilon)
    solve(problem, algorithm=algorithm, epsilon=epsilon, mu=2.0)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(optimum, abs=epsilon or 2e-6 * optimum)


@pytest.mark.parametrize("epsilon", [None, 1e-2])
@pytest.mark.parametrize("mu", [2.0, 1e4])
@pytest.mark.parametrize("algorithm", ["rf_sgs", "rf_assgs"])
def test_a_false_mu_gives_no_false_status_and_no_false_gap(algorithm, mu, epsilon):
    problem, optimum = behind_an_operator(np.linspace(0.1, 1, 201))
    stats = solve(problem, algorithm=algorithm, epsilon=epsilon, mu=mu, max_iters=15)
    assert problem.value - optimum > 0.1
    assert problem.status != cp.OPTIMAL
    assert stats.gap is None or stats.gap >= problem.value - optimum
    assert all(row.gap is None or row.gap >= row.objective - optimum for row in stats.history)


CURVED = {
    "entropy in a box": (lambda x: -cp.sum(cp.entr(x)), lambda x: [x <= 1], 1.0),
    "entropy on a simplex": (lambda x: -cp.sum(cp.entr(x)), lambda x: [cp.sum(x) == 2], 0.5),
    "mirrored logarithm": (lambda x: -cp.sum(cp.log(2 - 2 * x)), lambda x: [x >= -1], 0.25),
    "root": (lambda x: -8 * cp.sum(cp.sqrt(x)), lambda x: [x <= 4], 0.25),
    "entropy and ridge": (lambda x: cp.sum(x**2 - cp.entr(x)), lambda x: [x <= 1], 3.0),
}


def curved(name):
    cost, limits, mu = CURVED[name]
    x = cp.Variable(6)
    return minimise(0.2 * cp.norm1(cp.diff(x) - 0.1) + cost(x), *limits(x)), mu


@pytest.mark.parametrize("name", CURVED)
def test_the_modulus_of_chi_and_the_initial_bound_are_proven(name):
    problem, mu = curved(name)
    assert cvxsliding.explain(problem).constants["mu"] == pytest.approx(mu)
    optimum = clarabel(problem)
    history = solve(problem, algorithm="rf_assgs", epsilon=1e-3, warm_start=False).history
    assert all(row.gap >= row.objective - optimum - 1e-8 for row in history)
    assert history[-1].gap <= 1e-2


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize(("algorithm", "epsilon"), [("rf_sgs", 0.05), ("rf_assgs", 1e-3)])
@pytest.mark.parametrize("name", CURVED)
def test_strong_convexity_may_lie_in_chi(name, algorithm, epsilon, is_given):
    problem, mu = curved(name)
    optimum = clarabel(problem)
    given = {"mu": mu} if is_given else {}
    solve(problem, algorithm=algorithm, epsilon=epsilon, warm_start=False, **given)
    assert problem.status == cp.OPTIMAL
    assert -1e-7 <= problem.value - optimum <= epsilon


def test_an_entropy_without_a_limit_is_not_strongly_convex():
    x = cp.Variable(3)
    with pytest.raises(cvxsliding.UnsupportedProblemError, match="strong convexity"):
        solve(minimise(cp.tv(x) - cp.sum(cp.entr(x)), x[:2] <= 1), algorithm="rf_assgs")


@pytest.mark.parametrize("centre", [2.0, -5.0])
def test_explain_gives_each_algorithm_its_own_initial_bound(centre):
    x = cp.Variable(3)
    problem = minimise(cp.sum_squares(x - centre) + cp.norm1(x))
    error = 3 * (abs(centre) - 0.5) ** 2
    assert cvxsliding.explain(problem, "rf_sgs").constants["Delta_0"] == pytest.approx(error)
    assert cvxsliding.explain(problem, "rf_assgs").constants["Delta_0"] == pytest.approx(2 * error)


@pytest.mark.parametrize("algorithm", ["rf_sgs", "rf_assgs"])
def test_without_epsilon_the_papers_point_is_returned(algorithm, monkeypatch):
    loop = getattr(run, algorithm)
    averages = []

    def recorded(*arguments):
        for x_bar in loop(*arguments):
            averages.append(x_bar)
            yield x_bar

    monkeypatch.setattr(run, algorithm, recorded)
    problem = model("tv")
    solve(problem, algorithm=algorithm, tol=1e-3)
    assert problem.status == cp.OPTIMAL
    assert problem.variables()[0].value == pytest.approx(averages[-1], rel=1e-12)
