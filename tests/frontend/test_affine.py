"""Parsed affine maps against CVXPY's own values, and operators against their matrices."""

import gc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from cvxsliding.arrays import dense
from cvxsliding.frontend.parsing.evaluation import evaluate
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.operators.base import RankOne
from cvxsliding.operators.composite import Product, Stack, Sum, Transpose
from cvxsliding.operators.explicit import Dense, Selection, Sparse
from cvxsliding.operators.external import External
from cvxsliding.operators.row_blocks import Panels
from cvxsliding.operators.structured import AlongAxis, Convolution, RunningSum
from tests.helpers import CVXPY_VERSION, minimise


def constant(rng, shape):
    values = rng.standard_normal(shape)
    choice = rng.integers(4)
    if choice == 0:
        return cp.Parameter(shape, value=values)
    return sp.csr_array(values * (values > 0)) if choice == 1 and len(shape) == 2 else values


def steps_for(rng, e):
    length = int(rng.choice([1, 3, 70]))
    steps = [
        lambda: -e,
        lambda: e + constant(rng, e.shape),
        lambda: e - 0.5 * e,
        lambda: 2.5 * e / 3,
        lambda: e + cp.Variable(e.shape),
        lambda: e + cp.Variable(),
        lambda: cp.multiply(constant(rng, e.shape), e),
        lambda: e / rng.uniform(1, 2, e.shape),
        lambda: cp.sum(e),
        lambda: cp.vec(e, order="F"),
        lambda: cp.reshape(e, (1, e.size), order="C"),
        lambda: cp.real(cp.conj(e)),
    ]
    if e.ndim == 0:
        return [*steps, lambda: e * rng.standard_normal(length)]
    steps += [
        lambda: e.T,
        lambda: e[::-1],
        lambda: e[-1],
        lambda: e[rng.integers(e.shape[0], size=length)],
        lambda: e[np.arange(e.size).reshape(e.shape) % 2 == 0],
        lambda: constant(rng, (length, e.shape[0])) @ e,
        lambda: e @ constant(rng, (e.shape[-1], length)),
        lambda: constant(rng, e.shape[:1]) @ e,
        lambda: e @ constant(rng, e.shape[-1:]),
        lambda: cp.hstack([e, np.ones(e.shape), 2 * e]),
        lambda: cp.vstack([e, -e]),
        lambda: cp.concatenate([e, e], axis=0),
        lambda: cp.cumsum(e, axis=int(rng.integers(e.ndim))),
        lambda: cp.mean(e),
    ]
    if e.ndim == 1:
        return [
            *steps,
            lambda: cp.convolve(rng.standard_normal(length), e),
            lambda: cp.diag(e[:9], k=int(rng.integers(-1, 2))),
            lambda: cp.diff(cp.hstack([e, e, e]), 2),
            lambda: cp.outer(e[:9], rng.standard_normal(3)),
        ]
    side = min(e.shape)
    return [
        *steps,
        lambda: cp.sum(e, axis=int(rng.integers(2)), keepdims=bool(rng.integers(2))),
        lambda: cp.reshape(e, e.shape[::-1], order="F"),
        lambda: e + cp.Variable((1, e.shape[1])),
        lambda: cp.multiply(rng.standard_normal((e.shape[0], 1)), e),
        lambda: cp.kron(rng.standard_normal((2, 3)), e[:9, :9]),
        lambda: cp.kron(e[:9, :9], rng.standard_normal((3, 2))),
        lambda: cp.trace(e[:side, :side]),
        lambda: cp.diag(cp.bmat([[e[:side, :side]] * 2] * 2)),
        lambda: cp.vec(cp.upper_tri(cp.bmat([[e[:side, :side]] * 2] * 2)), order="F"),
    ]


def with_dense_constants(node):
    """CVXPY's own `.value` goes wrong on several uses of sparse constants."""
    if isinstance(node, cp.Constant):
        return cp.Constant(dense(node.value))
    return node.copy([with_dense_constants(arg) for arg in node.args]) if node.args else node


def assert_parsed_correctly(expression, rng):
    parsed = parse(minimise(0, expression == 0), ParseCache())
    x = rng.standard_normal(parsed.program.size)
    for slot in parsed.slots:
        slot.variable.value = slot.value(x)
    (term,) = parsed.program.terms
    operator, expected = (
        term.argument.operator(len(x)),
        np.ravel(with_dense_constants(expression).value),
    )
    tolerance = 1e-10 * (1 + np.abs(expected).max())
    assert np.abs(operator.apply(x) + term.argument.offset - expected).max() <= tolerance
    assert np.abs(operator.matrix() @ x - operator.apply(x)).max() <= tolerance
    known = parsed.tree.constants | {id(s.variable): s.variable.value for s in parsed.slots}
    assert (
        np.abs(evaluate(parsed.tree.nodes, known)[id(expression)].ravel() - expected).max()
        <= tolerance
    )
    y = rng.standard_normal(len(expected))
    assert abs(operator.adjoint(y) @ x - y @ operator.apply(x)) <= len(y) * tolerance


@settings(max_examples=400)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(), (4,), (90,), (3, 4), (70, 2), (5, 1)]),
    st.integers(1, 6),
)
def test_random_affine_trees_match_cvxpy(seed, shape, depth):
    rng = np.random.default_rng(seed)
    expression = cp.Variable(shape)
    for _ in range(depth):
        if expression.size < 700:
            steps = steps_for(rng, expression)
            expression = steps[rng.integers(len(steps))]()
    assert_parsed_correctly(expression, rng)


@pytest.mark.skipif(CVXPY_VERSION < (1, 9), reason="CVXPY's own N-d support is partial before 1.9")
@pytest.mark.parametrize(
    "step",
    [
        lambda x, a: cp.sum(x, axis=(0, 2)),
        lambda x, a: cp.transpose(x, axes=(2, 0, 1))[1],
        lambda x, a: a[:, :, :3] @ x,
        lambda x, a: x @ a[0, :4],
        lambda x, a: a[0, :, :3] @ x,
        lambda x, a: cp.cumsum(x, axis=1),
        lambda x, a: cp.broadcast_to(x[0, 0], (2, 5, 4)),
        lambda x, a: cp.einsum("ijk,lk->il", x, a[0, :, :4]),
    ],
)
def test_three_dimensional_expressions(step):
    rng = np.random.default_rng(0)
    assert_parsed_correctly(step(cp.Variable((2, 3, 4)), rng.standard_normal((2, 400, 6))), rng)


def test_the_value_is_right_where_an_atom_misshapes_its_own():
    """upper_tri has the shape (n, 1), but evaluates to (n,), which then broadcasts."""
    X, target = cp.Variable((3, 3)), np.array([[1.0], [2], [3]])
    problem = minimise(cp.sum_squares(cp.upper_tri(X) - target) + cp.sum_squares(X))
    assert problem.solve(method="rf_sliding") == pytest.approx(7.0)


def operators_with_matrices():
    rng = np.random.default_rng(1)
    a, b, taps = rng.standard_normal((6, 4)), rng.standard_normal((4, 5)), rng.standard_normal(700)
    picks, scale = np.array([3, 0, 3]), np.array([2.0, -1.0, 0.5])
    toeplitz = np.column_stack([np.convolve(taps, unit) for unit in np.eye(650)])
    return [
        (Dense(a), a),
        (Sparse(sp.csr_array(a)), a),
        (Selection(picks, scale, 4), np.eye(4)[picks] * scale[:, None]),
        (RankOne(a[:, 0], b[0]), np.outer(a[:, 0], b[0])),
        (Product(Dense(a), Sparse(sp.csr_array(b))), a @ b),
        (Sum([Dense(a), Sparse(sp.csr_array(a))]), 2 * a),
        (Product(Selection(picks, scale, 6), Dense(a)), a[picks] * scale[:, None]),
        (Product(Dense(a), Selection(np.arange(1, 5), np.ones(4), 6)), a @ np.eye(6)[1:5]),
        (Sum([Dense(a), Selection(np.full(6, 2), a[:, 0], 4)]), a + a[:, :1] * np.eye(4)[2]),
        (Stack([Dense(a), Selection(np.arange(4), np.ones(4), 4)]), np.vstack([a, np.eye(4)])),
        (Transpose(Dense(a)), a.T),
        (Convolution(taps[:3], 5), np.column_stack([np.convolve(taps[:3], u) for u in np.eye(5)])),
        (Convolution(taps, 650), toeplitz),
        (RunningSum(5), np.tril(np.ones((5, 5)))),
        (AlongAxis(Dense(a), 2, 3), np.kron(np.eye(2), np.kron(a, np.eye(3)))),
        (External(aslinearoperator(a)), a),
        (Panels(a.astype(np.float32)), a.astype(np.float32).astype(float)),
    ]


@pytest.mark.parametrize(
    ("operator", "matrix"), operators_with_matrices(), ids=lambda v: type(v).__name__
)
def test_operator_matches_its_matrix(operator, matrix):
    rng = np.random.default_rng(2)
    x, y = rng.standard_normal(matrix.shape[1]), rng.standard_normal(len(matrix))
    np.testing.assert_allclose(operator.apply(x), matrix @ x, atol=1e-10)
    np.testing.assert_allclose(operator.adjoint(y), y @ matrix, atol=1e-10)
    np.testing.assert_allclose(operator.gram(y**2), matrix.T * y**2 @ matrix, atol=1e-9)
    if not isinstance(operator, External):
        np.testing.assert_allclose(dense(operator.rows(np.array([2, 0, 2]))), matrix[[2, 0, 2]])


def test_a_dense_data_matrix_is_held_by_reference():
    x, data = cp.Variable(100), cp.Constant(np.random.default_rng(0).standard_normal((300, 100)))
    (term,) = parse(minimise(cp.sum_squares(2 * (data @ x) - 1)), ParseCache()).program.terms
    assert np.shares_memory(term.argument.chains[0].core.array, data.value)
    assert len(term.argument.entries.values) == 0


@pytest.mark.parametrize(
    "build",
    [
        lambda: cp.convolve(np.ones(500), cp.Variable(2000)),
        lambda: cp.cumsum(cp.Variable(2000)),
        lambda: np.ones((50, 50)) @ cp.Variable((50, 50)) @ np.ones((50, 50)),
        lambda: cp.kron(np.ones((2, 2)), cp.Variable((30, 30))),
    ],
)
def test_structured_products_are_not_multiplied_out(build):
    expression = build()
    (term,) = parse(minimise(cp.sum_squares(expression)), ParseCache()).program.terms
    assert len(term.argument.entries.values) <= expression.size


def test_long_sums_of_slices_whose_entries_cross_and_coincide():
    x, point = cp.Variable(2502), np.random.default_rng(0).standard_normal(2502)
    for rows in (x[2:] - 2 * x[1:-1] + x[:-2], x[2:] + x[::-1][2:] - 3 * x[2:]):
        (term,) = parse(cp.Problem(cp.Minimize(0), [rows <= 0]), ParseCache()).program.terms
        x.value = point
        for argument in (term.argument, term.argument.compact()):
            np.testing.assert_allclose(argument.operator(2502).apply(point), rows.value, atol=1e-12)


@pytest.mark.parametrize("is_enabled", [True, False])
def test_a_parse_that_fails_leaves_the_cycle_collector_as_it_was(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(cp.DCPError):
            parse(cp.Problem(cp.Maximize(cp.abs(cp.Variable()))), ParseCache())
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_a_product_with_mostly_empty_rows_is_multiplied_out(layout):
    rng = np.random.default_rng(0)
    vectors, x = layout(rng.standard_normal((8, 100))), cp.Variable(100)
    x.value, rows = rng.standard_normal(100), vectors @ (cp.diag(2 * x + x[::-1]) + 1)
    (term,) = parse(cp.Problem(cp.Minimize(0), [rows <= 0]), ParseCache()).program.terms
    image = term.argument.operator(100).apply(x.value) + term.argument.offset
    assert not term.argument.chains
    np.testing.assert_allclose(image, rows.value.ravel(), atol=1e-12)
