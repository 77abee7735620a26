"""The contract that every function meets, checked against CVXPY and Clarabel."""

import importlib
import inspect
import pkgutil

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvxsliding import functions
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.base import Function
from cvxsliding.functions.eigenvalues import LambdaMax, NegativeLogDet
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.exponential import Exp, LogSumExp
from cvxsliding.functions.half_line import Entropy, LowPower, NegativeLog
from cvxsliding.functions.logistic import Logistic
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.nonsymmetric import ExponentialCone, PowerCone
from cvxsliding.functions.nuclear import Nuclear, SigmaMax
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.power import PNorm, Power
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.relative_entropy import RelativeEntropy
from cvxsliding.functions.running_max import RunningMax
from cvxsliding.functions.second_order import SecondOrderCone
from cvxsliding.functions.sorted_sum import SortedSum
from cvxsliding.functions.sorting_network import comparisons
from cvxsliding.functions.spectral import SemidefiniteCone
from cvxsliding.functions.square import Square
from cvxsliding.functions.summed import Summed
from cvxsliding.functions.total_variation import fuse
from cvxsliding.functions.triangles import pack, unpack
from cvxsliding.operators.affine import Affine
from tests.helpers import clarabel, minimise

W2, W6, LEVELS = np.array([0.7, 1.6]), np.linspace(0.5, 2, 6), np.array([2.0, 1.0, 0.25])
P = np.cov(np.random.default_rng(0).standard_normal((6, 5)))


def pairs(each):
    return lambda z: cp.hstack([W2[0] * each(z[:3]), W2[1] * each(z[3:])])


# Each function of six entries, with its groups' values in CVXPY.
PENALTIES = {
    "l1": (Piecewise(-W6, W6, 0 * W6), lambda z: cp.multiply(W6, cp.abs(z))),
    "hinge": (Piecewise.uniform(6, 0, 2), lambda z: 2 * cp.pos(z)),
    "huber": (Piecewise.uniform(6, -1, 1, 0.5), lambda z: cp.huber(z, 0.5)),
    "squared hinge": (Piecewise.uniform(6, 0, np.inf, 0.5), lambda z: cp.pos(z) ** 2),
    "square": (Square(W2, 3), pairs(cp.sum_squares)),
    "form": (QuadraticForm(np.ones(1), 6, P, 0.0), lambda z: cp.quad_form(z, cp.psd_wrap(P))),
    "norm2": (Norm2(W2, 3), pairs(cp.norm2)),
    "max": (Max(W2, 3), pairs(cp.max)),
    "norm_inf": (Max(W2, 3, True), pairs(cp.norm_inf)),
    "slope": (
        SortedSum(np.outer(W2, LEVELS), 3, True),
        pairs(lambda z: cp.dotsort(cp.abs(z), LEVELS)),
    ),
    "dotsort": (
        SortedSum(np.outer(W2, LEVELS - 1), 3, False),
        pairs(lambda z: cp.dotsort(z, LEVELS - 1)),
    ),
    "sum_largest": (
        SortedSum(np.outer(W2, [1, 1, 0]), 3, False),
        pairs(lambda z: cp.sum_largest(z, 2)),
    ),
    "cummax": (
        RunningMax(np.outer(W2, LEVELS[::-1]), 3),
        pairs(lambda z: LEVELS[::-1] @ cp.cummax(z)),
    ),
    "cummax with zero weights": (
        RunningMax(np.array([[0, 1.0, 0, 0, 2, 0]]), 6),
        lambda z: cp.max(z[:2]) + 2 * cp.max(z[:5]),
    ),
    "logistic": (Logistic(W6), lambda z: cp.multiply(W6, cp.logistic(z))),
    "exp": (Exp(W6), lambda z: cp.multiply(W6, cp.exp(z))),
    "log_sum_exp": (LogSumExp(W2, 3), pairs(cp.log_sum_exp)),
    "power 1.5": (Power(W6, 1, 1.5), lambda z: cp.multiply(W6, cp.abs(z) ** 1.5)),
    "power 4": (Power(W6, 1, 4.0), lambda z: cp.multiply(W6, z**4)),
    "norm 1.5": (PNorm(W2, 3, 1.5), pairs(lambda z: cp.pnorm(z, 1.5))),
    "norm 3": (PNorm(W2, 3, 3.0), pairs(lambda z: cp.pnorm(z, 3))),
    "nuclear": (Nuclear(np.ones(1), 6, 2), lambda z: cp.normNuc(cp.reshape(z, (2, 3), order="C"))),
    "sigma_max": (
        SigmaMax(W2[1:], 6, 2),
        lambda z: W2[1] * cp.sigma_max(cp.reshape(z, (2, 3), order="C")),
    ),
    "lambda_max": (LambdaMax(W2, 3, 2), pairs(lambda z: cp.lambda_max(matrices(z, 2)[0]))),
    "log_det": (NegativeLogDet(W2, 3, 2), pairs(lambda z: -cp.log_det(matrices(z, 2)[0]))),
    "log": (NegativeLog(W6), lambda z: -cp.multiply(W6, cp.log(z))),
    "entropy": (Entropy(W6), lambda z: -cp.multiply(W6, cp.entr(z))),
    "sqrt": (LowPower(W6, 1, 0.5), lambda z: -cp.multiply(W6, cp.sqrt(z))),
    "power 0.8": (LowPower(W6, 1, 0.8), lambda z: -cp.multiply(W6, z**0.8)),
    "inv_pos": (LowPower(W6, 1, -1.0), lambda z: cp.multiply(W6, cp.inv_pos(z))),
    "power -2": (LowPower(W6, 1, -2.0), lambda z: cp.multiply(W6, z**-2)),
    "rel_entr": (
        RelativeEntropy(W6[:3], 2),
        lambda z: cp.multiply(W6[:3], cp.rel_entr(z[::2], z[1::2])),
    ),
    "summed entropy": (Summed(Entropy(W6)), lambda z: -W6 @ cp.entr(z)),
    "summed": (Summed(Logistic(W6)), lambda z: W6 @ cp.logistic(z)),
}


def epigraph_case(function, spelled):
    def constraints(z):
        table = cp.reshape(z, (function.groups, function.width + 1), order="C")
        return [spelled(cp.vec(table[:, :-1], order="C")) <= table[:, -1]]

    return Epigraph(function), constraints


def matrices(z, order):
    """The symmetric matrices that a CVXPY vector packs."""
    width = order * (order + 1) // 2
    spreading = unpack(np.eye(width), order).reshape(width, -1).T
    parts = [spreading @ z[start : start + width] for start in range(0, z.size, width)]
    return [cp.reshape(part, (order, order), order="C") for part in parts]


def in_cvxpy(cone, z):
    """A primitive cone as CVXPY's constraints."""
    if isinstance(cone, Piecewise):
        rows = [
            sign * z[np.isinf(side)]
            for sign, side in ((1, cone.upper), (-1, cone.lower))
            if np.isinf(side).any()
        ]
        return [part <= 0 for part in rows]
    if isinstance(cone, SemidefiniteCone):
        return [matrix >> 0 for matrix in matrices(z, cone.order)]
    if isinstance(cone, SecondOrderCone):
        table = cp.reshape(z, (cone.groups, cone.width), order="C")
        return [cp.SOC(table[:, -1], table[:, :-1], axis=1)]
    if isinstance(cone, PowerCone):
        return [cp.PowCone3D(z[::3], z[1::3], z[2::3], cone.exponent)]
    assert isinstance(cone, ExponentialCone)
    return [cp.ExpCone(z[::3], z[1::3], z[2::3])]


CONES = [
    SecondOrderCone(8, 3),
    ExponentialCone(20),
    PowerCone(np.linspace(0.1, 0.9, 20)),
    SemidefiniteCone(2, 3),
]

SETS = {
    "inequality": (Piecewise.nonpositive(6), lambda z: [z <= 0]),
    "equality": (Piecewise.uniform(6, -np.inf, np.inf), lambda z: [z == 0]),
    "l1 ball": (Ball(1 / W2, 3, 1), lambda z: [pairs(cp.norm1)(z) <= 1]),
    "l2 ball": (Ball(1 / W2, 3, 2), lambda z: [pairs(cp.norm2)(z) <= 1]),
} | {
    f"epigraph of {name}": epigraph_case(*case)
    for name, case in PENALTIES.items()
    if name != "form"
}
SETS |= {cone.name: (cone, lambda z, cone=cone: in_cvxpy(cone, z)) for cone in CONES}
ALL = PENALTIES | SETS
SEEDS = range(3)


def draw(function, seed):
    rng = np.random.default_rng(seed)
    step = function.pooled(10 ** rng.uniform(-1, 0.5, function.size))
    return rng.standard_normal(function.size) * (0.3, 1, 3)[seed], step


def inside(function, z):
    """The point itself, or one well inside the domain if there is one."""
    if function.domain() is None:
        return z
    return function.domain().resolve(z, np.ones(len(z)))[0] + 0.3 * function.interior_direction()


def test_every_function_is_under_contract():
    modules = [
        importlib.import_module(f"{functions.__name__}.{m.name}")
        for m in pkgutil.iter_modules(functions.__path__)
    ]
    classes = {
        c
        for m in modules
        for _, c in inspect.getmembers(m, inspect.isclass)
        if issubclass(c, Function)
    }
    assert {c for c in classes if not inspect.isabstract(c)} == {type(f) for f, _ in ALL.values()}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ALL)
def test_prox_matches_clarabel(name, seed):
    function, spelled = ALL[name]
    (v, step), u = draw(function, seed), cp.Variable(function.size)
    distance = cp.sum(cp.square(u - v) / step) / 2
    clarabel(
        minimise(distance, *spelled(u)) if name in SETS else minimise(distance + cp.sum(spelled(u)))
    )
    with np.errstate(all="ignore"):
        z, y = function.resolve(v, step)
        np.testing.assert_allclose(function.project(v / step, 1 / step), y, atol=1e-10)
        np.testing.assert_array_equal(function.prox(v, step), z)
        assert function.violation(z, np.ones(len(z))).max() <= 1e-12
    np.testing.assert_allclose(z, u.value, atol=2e-4)
    np.testing.assert_allclose(z + step * y, v, atol=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ALL)
def test_curvature_matches_finite_differences(name, seed):
    function, _ = ALL[name]
    v, step = draw(function, seed)
    direction = np.random.default_rng(9).standard_normal(function.size)
    with np.errstate(all="ignore"):
        curvature = function.curvature(v, step, *function.resolve(v, step))
        up, down = (function.resolve(v + h * direction, step)[1] for h in (1e-6, -1e-6))
    np.testing.assert_allclose(curvature.apply(direction), (up - down) / 2e-6, atol=1e-5)
    matrix = np.diag(curvature.diagonal)
    for correction in curvature.corrections:
        root = correction.root(function.size).toarray()
        matrix += correction.sign * root.T @ root
    np.testing.assert_allclose(matrix @ direction, curvature.apply(direction), atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", PENALTIES)
def test_value_subgradient_and_declared_bounds(name, seed):
    function, spelled = PENALTIES[name]
    z = inside(function, draw(function, seed)[0])
    value, slope = function.linearised(z)
    np.testing.assert_allclose(function.values(z), np.ravel(spelled(cp.Constant(z)).value))
    assert value >= function.floor()
    assert (function.group_norms(slope) <= function.dual_radii() * (1 + 1e-12)).all()
    with np.errstate(all="ignore"):
        smoothness = function.smoothness()
    for move in np.random.default_rng(seed).standard_normal((20, 6)):
        excess = function.values(z + move).sum() - value - slope @ move
        assert -1e-12 <= excess <= smoothness @ move**2 / 2 + 1e-12


@pytest.mark.parametrize("name", [name for name in PENALTIES if name != "form"])
@np.errstate(all="ignore")
def test_recession_is_the_slope_far_out(name):
    function, _ = PENALTIES[name]
    drawn, limit = draw(function, 1)[0], function.recession()
    for direction in (drawn, inside(function, drawn)):
        with np.errstate(all="ignore"):
            slope = function.values(1e50 * direction).sum() / 1e50
        if limit.violation(direction, np.ones(6)).any():
            assert slope > 100
        else:
            assert limit.values(direction).sum() == pytest.approx(slope, abs=1e-6)
        # The epigraph's directions are those whose last entry covers the slope.
        levels = np.clip(function.values(1e50 * direction) / 1e50, -20, 20)
        bound = Epigraph(function)
        for margin in (-1, 1):
            ray = bound.whole(direction, levels + margin)
            is_broken = bound.recession().violation(ray, np.ones(len(ray))).max() > 1e-12
            assert is_broken == (margin < 0 or slope > 100)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ALL)
def test_conjugate_closes_the_gap_at_a_subgradient_and_bounds_it_elsewhere(name, seed):
    function, _ = ALL[name]
    v, step = draw(function, seed)
    with np.errstate(all="ignore"):
        z, y = function.resolve(v, step)
        kept, values = function.conjugate(y)
        np.testing.assert_allclose(kept, y, atol=1e-10)
        assert (kept[y == 0] == 0).all()
        np.testing.assert_allclose(
            function.values(z) + values, function.group_sums(y * z), atol=1e-9
        )
        anywhere, values = function.conjugate(v)
        assert np.isfinite(values).all()
        for distance in (1.0, 1e4):
            z = function.resolve(distance * anywhere, np.ones(len(v)))[0]
            gaps = function.values(z) + values - function.group_sums(anywhere * z)
            assert gaps.min() >= -1e-9 * distance


@pytest.mark.parametrize("name", ALL)
def test_graph_has_the_same_prox(name):
    function, _ = ALL[name]
    (v, step), count = draw(function, 2), function.size

    def unknowns(more):
        nonlocal count
        count += more
        return Affine.selecting(np.arange(count - more, count))

    level, cones = function.graph(Affine.selecting(np.arange(count)), unknowns, np.abs(v))
    u = cp.Variable(count)

    def spelled(rows):
        return rows.operator(count).matrix() @ u + rows.offset

    distance = cp.sum(cp.square(u[: len(v)] - v) / step) / 2
    constraints = [each for cone, rows in cones for each in in_cvxpy(cone, spelled(rows))]
    clarabel(minimise(distance + cp.sum(spelled(level)), *constraints))
    with np.errstate(all="ignore"):
        z = function.resolve(v, step)[0]
    np.testing.assert_allclose(u.value[: len(v)], z, atol=3e-4)
    np.testing.assert_allclose(spelled(level).value, function.values(z), atol=2e-3)


@pytest.mark.parametrize("decades", [0, 3, 12])
@pytest.mark.parametrize(
    "cone",
    [ExponentialCone(4000), PowerCone(np.linspace(0.01, 0.99, 4000)), SecondOrderCone(4000, 3)],
)
def test_cone_projections_meet_moreaus_conditions_at_any_scale(cone, decades):
    rng = np.random.default_rng(decades)
    v = rng.standard_normal(cone.size) * 10 ** rng.uniform(-decades, decades, cone.size)
    v[rng.random(cone.size) < 0.05] = 0
    length = cone.spread(cone.group_norms(v)) + 1e-100
    with np.errstate(all="ignore"):
        z, y = cone.resolve(v, np.ones(cone.size))
        assert cone.violation(z, length).max() < 1e-12
        assert np.abs((cone.conjugate(y)[0] - y) / length).max() < 1e-11
        assert np.isfinite(cone.curvature(v, np.ones(cone.size), z, y).apply(v)).all()
        distances = cone.group_norms(y / length)
        assert (cone.violation(v, length) >= distances / 3 - 1e-12).all()
    assert np.abs((z + y - v) / length).max() < 1e-11
    assert np.abs(cone.group_sums(z / length * y / length)).max() < 1e-12


@pytest.mark.parametrize("decades", [-9, 0, 9])
def test_the_prox_of_long_running_maxima_meets_its_optimality_conditions(decades):
    rng, length = np.random.default_rng(0), 10.0**decades
    function = RunningMax(rng.random((3, 2000)) * (rng.random((3, 2000)) < 0.7), 2000)
    v = np.round(rng.standard_normal(6000).cumsum(), 1)
    z, y = function.resolve(v, np.full(6000, length))
    ahead = (function.grouped(y) - function.weights).cumsum(axis=1)
    assert y.min() >= 0 and ahead.min() > -1e-9 and np.abs(ahead[:, -1]).max() < 1e-9
    np.testing.assert_allclose(function.values(z), function.group_sums(y * z), rtol=1e-11)
    np.testing.assert_allclose(z + length * y, v, atol=1e-12 * max(np.abs(z).max(), 1))


@pytest.mark.parametrize("size", [2, 3, 7, 16, 37])
def test_the_sorting_network_sorts(size):
    table = np.random.default_rng(size).standard_normal((size, 200))
    expected = np.sort(table, axis=0)
    for first, second in comparisons(size):
        table[first], table[second] = np.sort([table[first], table[second]], axis=0)
    np.testing.assert_array_equal(table, expected)


@pytest.mark.parametrize("as_bound", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        NegativeLog(np.ones(300)),
        Entropy(np.ones(300)),
        RelativeEntropy(np.ones(300), 2),
        *(LowPower(np.ones(300), 1, p) for p in (-3.0, -1.0, 0.1, 0.5, 0.9)),
    ],
    ids=lambda function: function.describe(),
)
def test_a_prox_with_a_domain_holds_over_many_decades(function, as_bound):
    function, rng = Epigraph(function) if as_bound else function, np.random.default_rng(0)
    v = rng.standard_normal(function.size) * 10 ** rng.uniform(-4, 4, function.size)
    step = function.pooled(10 ** rng.uniform(-4, 4, function.size))
    with np.errstate(all="ignore"):
        z, y = function.resolve(v, step)
        kept, conjugates = function.conjugate(y)
        assert np.isfinite(function.curvature(v, step, z, y).apply(v)).all()
        values = function.values(z)
    sizes = function.spread(function.group_sums((np.abs(v) + np.abs(z)) / step**0.5)) * step**0.5
    assert (np.abs(z + step * y - v) <= 1e-8 * sizes).all()
    assert (np.abs(kept - y) * step <= 1e-8 * sizes).all()
    gaps = values + conjugates - function.group_sums(kept * z)
    assert (np.abs(gaps) <= 1e-8 * (np.abs(values) + function.group_sums(sizes**2 / step))).all()


def test_a_huge_entry_off_the_diagonal_excuses_no_negative_one_on_it():
    z = pack(np.array([[-1.0, 1e12], [1e12, 1e30]]))
    assert SemidefiniteCone(1, 2).violation(z, np.abs(z))[0] > 1e-7


def log_mean_exp(z, eta, signs):
    table = np.hstack([sign * z.reshape(2, 3) for sign in signs])
    return eta * W2 @ np.log(np.exp(table / eta).mean(axis=1))


def moreau_envelope(name, z, eta):
    u = cp.Variable(6)
    return clarabel(minimise(cp.sum(PENALTIES[name][1](u)) + cp.sum_squares(u - z) / (2 * eta)))


def nesterov_l1(z, eta):
    y = cp.Variable(6)
    return -clarabel(minimise(eta / 2 * cp.sum_squares(y) - z @ y, cp.abs(y) <= W6))


@pytest.mark.parametrize(
    ("name", "smoothed"),
    [
        ("l1", nesterov_l1),
        ("max", lambda z, eta: log_mean_exp(z, eta, [1])),
        ("norm_inf", lambda z, eta: log_mean_exp(z, eta, [1, -1])),
        ("slope", lambda z, eta: moreau_envelope("slope", z, eta)),
        ("norm2", lambda z, eta: moreau_envelope("norm2", z, eta)),
    ],
)
def test_smoothings_meet_the_papers_assumption(name, smoothed):
    function, eta = PENALTIES[name][0], 0.4
    (z, _), (other, _) = draw(function, 1), draw(function, 0)
    B_h, C_h = function.smoothing_constants()
    assert 0 <= function.values(z).sum() - smoothed(z, eta) <= B_h * eta + 1e-9
    gradient = function.smoothed_gradient(z, eta)
    difference = (smoothed(z + 1e-3 * other, eta) - smoothed(z - 1e-3 * other, eta)) / 2e-3
    assert gradient @ other == pytest.approx(difference, abs=1e-5)
    change = np.linalg.norm(gradient - function.smoothed_gradient(z + other, eta))
    assert change <= C_h / eta * np.linalg.norm(other)


@given(st.integers(0, 10**6), st.integers(2, 60), st.floats(-3, 2))
def test_total_variation_prox_meets_its_optimality_conditions(seed, size, log_weight):
    rng = np.random.default_rng(seed)
    signal = np.round(rng.standard_normal(size), int(rng.integers(0, 9)))
    penalties = 10**log_weight * rng.random(size - 1) * (rng.random(size - 1) < 0.9)
    x = fuse(signal, penalties, signal)
    duals, jumps = np.cumsum(x - signal), np.diff(x)
    assert abs(duals[-1]) < 1e-10
    assert (np.abs(duals[:-1]) <= penalties + 1e-10).all()
    np.testing.assert_allclose(duals[:-1] * jumps, penalties * np.abs(jumps), atol=1e-9)
