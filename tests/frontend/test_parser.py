"""What the front end assumes of CVXPY, and what it hands to the rest of the solver."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

import cvxsliding
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.frontend.writing.point import UserPoint
from cvxsliding.operators.definiteness import sparse_root
from tests.helpers import CVXPY_VERSION, clarabel, minimise, solve

W = np.array([1.0, 2, 3])


def test_definitions_give_nested_atoms_their_values_innermost_first():
    x = cp.Variable(3)
    objective = cp.exp(cp.norm(cp.abs(x - 1) + cp.square(x)))
    program = parse(cp.Problem(cp.Minimize(objective)), ParseCache()).program
    x.value = np.array([0.5, -1.0, 2.0])
    point = np.concatenate([x.value, np.zeros(program.size - 3)])
    for definition in program.definitions:
        point[definition.columns] = definition.least(point)
    assert np.exp(point[program.definitions[-1].columns[0]]) == pytest.approx(objective.value)


def assert_optimum(problem, value):
    solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(value, rel=1e-5))


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        (lambda p: cp.power(W, p), lambda p: W**p),
        (lambda p: cp.power(W, p) @ np.eye(3) + 0, lambda p: W**p),
        (lambda p: cp.huber(W, p), lambda p: np.where(p >= W, W**2, 2 * p * W - p**2)),
    ],
)
def test_parameters_in_the_data_of_a_constant_atom_are_read_again(weights, expected):
    x, p = cp.Variable(3), cp.Parameter(nonneg=True)
    problem = minimise(cp.sum_squares(x - 10) + cp.norm1(cp.multiply(weights(p), x)))
    for p.value in (0.5, 2.0):
        w = expected(p.value)
        assert_optimum(problem, np.sum(10 * w - w**2 / 4))


def test_parameters_in_the_data_of_other_nodes_are_read_again():
    x, s, p = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(nonneg=True, value=0.5)
    robust = minimise(cp.huber(x - 10, p) + cp.square(x))
    cone = minimise(-x, cp.PowCone3D(4, 1, x, p))
    scaled = minimise(cp.perspective(p * cp.square(x), s), x >= 3, s <= 2)
    for p.value in (0.5, 0.25):
        assert_optimum(robust, 20 * p.value - 2 * p.value**2)
        assert_optimum(cone, -(4**p.value))
        assert_optimum(scaled, 4.5 * p.value)
    p.value = 1.5
    with pytest.raises(ValueError, match="exponents"):
        solve(cone)


def test_only_the_nodes_above_a_parameter_are_parsed_again():
    x, p = cp.Variable(3), cp.Parameter(3, value=W)
    problem, kept = (
        minimise(cp.norm(x) + cp.norm1(x - p), cp.diff(x) >= 1, x[0] >= p[1]),
        ParseCache(),
    )
    first = parse(problem, kept).program.terms
    p.value = -W
    second = parse(problem, kept).program.terms
    assert [a is b for a, b in zip(first, second, strict=True)] == [True, False, False, True]
    np.testing.assert_array_equal(second[2].argument.offset, W)


@pytest.mark.parametrize("container", [list, np.array])
def test_an_index_selects_what_it_did_when_it_was_written(container):
    X, rows = cp.Variable((3, 2)), container([0, 2])
    data = cp.Constant(sp.csc_array(np.arange(6.0).reshape(3, 2)))
    problem = minimise(cp.sum_squares(X) + cp.sum_squares(X[rows, 1] - data[rows, 0]))
    rows[1] = 1
    assert_optimum(problem, 8.0)
    assert X.value[2, 1] == pytest.approx(2.0, rel=1e-3)


def test_unpickled_variables_and_parameters_are_the_originals():
    x, p = cp.Variable(3), cp.Parameter(value=1.0)
    limit = pickle.loads(pickle.dumps(x >= p))
    p.value = 2.0
    assert_optimum(minimise(cp.sum_squares(x) + p, limit), 14.0)
    np.testing.assert_allclose(limit.variables()[0].value, 2.0, rtol=1e-5)


def test_ids_from_another_process_are_not_given_out_again():
    y = cp.Variable(2)
    expected = clarabel(minimise(cp.quad_over_lin(y[0] - 1, 1 - y[1]) + cp.sum_squares(y)))
    ahead = cp.Variable().id + 500
    xs = [cp.Variable(var_id=ahead + i) for i in range(100)]
    problem = minimise(cp.quad_over_lin(xs[0] - 1, 1 - xs[1]) + cp.sum_squares(cp.hstack(xs)))
    while cp.Variable().id < ahead:
        pass
    assert_optimum(problem, expected)


def test_different_variables_with_one_id_are_an_error():
    x = cp.Variable(3, name="x")
    with pytest.raises(ValueError, match="x and y differ but have the same id"):
        solve(minimise(cp.sum(x), cp.Variable(2, name="y", var_id=x.id) >= 0))


def test_a_subclass_is_its_atom_unless_it_has_another_value():
    x = cp.Variable()
    huber = type(cp.huber(x))
    assert_optimum(minimise(type("Renamed", (huber,), {})(x - 10) + cp.square(x)), 18.0)
    doubled = type("huber", (huber,), {"numeric": lambda self, v: 2 * huber.numeric(self, v)})
    with pytest.raises(cvxsliding.UnsupportedProblemError, match="no rule"):
        solve(minimise(doubled(x)))


class Reversed(AffAtom):
    def numeric(self, values):
        return 2 * values[0][::-1] + values[1]

    def shape_from_args(self):
        return self.args[0].shape


def test_a_new_affine_atom_needs_no_rule():
    x = cp.Variable(3)
    solve(minimise(cp.sum_squares(Reversed(x, W))))
    np.testing.assert_allclose(x.value, -W[::-1] / 2, atol=1e-5)


def test_a_threshold_of_shape_one():
    x, threshold = cp.Variable(), cp.Parameter(1, nonneg=True, value=np.ones(1))
    assert_optimum(minimise(cp.sum(cp.huber(x - 10, threshold)) + cp.square(x)), 18.0)


@pytest.mark.skipif(CVXPY_VERSION < (1, 9), reason="older versions refuse empty expressions")
@pytest.mark.parametrize(
    "build",
    [
        lambda x, t: (0, [cp.SOC(t, x[:0])]),
        lambda x, t: (cp.norm(x[:0]) + cp.norm1(x[:0]) + cp.sum_squares(x[:0]), [t >= 0]),
        lambda x, t: (cp.sum(np.zeros((2, 0)) @ x[:0]), [cp.hstack([x[:0], t]) >= 0]),
        lambda x, t: (-cp.sum(cp.log(x[:0])), [t >= 0, cp.ExpCone(x[:0], x[:0], x[:0])]),
        lambda x, t: (cp.quad_over_lin(x[:0], t), [x[:0] == 1, cp.abs(x[:0]) <= -1]),
    ],
)
def test_empty_arguments(build):
    x, t = cp.Variable(3), cp.Variable()
    cost, constraints = build(x, t)
    assert_optimum(minimise(t + cp.sum_squares(x) + 1 + cost, *constraints), 1.0)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    "zero", [np.zeros((3, 3)), sp.csr_array((3, 3)), np.diag([1, -1, 0]) / 1e12]
)
def test_a_zero_form_is_convex_and_concave(sense, zero):
    x = cp.Variable(3)
    assert_optimum(minimise(cp.sum(x) + sense * cp.quad_form(x, zero), x >= 1), 3.0)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_a_form_within_the_tolerance_of_cvxpy(convert):
    x = cp.Variable(2)
    assert_optimum(minimise(cp.quad_form(x, convert(np.diag([-5e-11, 10.0]))), x == [1, 2]), 40.0)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_a_declared_form_may_be_semidefinite_to_single_precision(convert):
    samples = np.random.default_rng(0).standard_normal((10, 40))
    rounded = (samples.T @ samples).astype(np.float32).astype(float)
    assert np.linalg.eigvalsh(rounded)[0] < -1e-6
    x = cp.Variable(40)

    def model(risk):
        return minimise(risk + cp.sum_squares(x - 1))

    declared = model(cp.quad_form(x, convert(rounded), assume_PSD=True))
    assert_optimum(declared, clarabel(model(cp.sum_squares(samples @ x))))
    form = parse(declared, ParseCache()).context.output.lifts[0].term.function
    matrix = sp.csr_array(form.matrix).toarray()
    assert (
        np.linalg.eigvalsh(matrix - form.diagonal_fraction * np.diag(matrix.diagonal()))[0] > -1e-12
    )
    with pytest.raises(cp.DCPError, match="not positive semidefinite"):
        solve(model(cp.quad_form(x, convert(rounded - 1e-2 * np.eye(40)), assume_PSD=True)))


def banded(size):
    return sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")


def test_the_root_of_a_singular_sparse_matrix_is_sparse():
    matrix = sp.block_diag([1e8 * banded(300).T @ banded(300), [[0.0]], [[1e-8]]], format="csr")
    root = sparse_root(matrix)
    assert root.nnz < 1000
    scale = np.sqrt(matrix.diagonal())
    assert (abs(root.T @ root - matrix).toarray() <= 1e-12 * np.outer(scale, scale)).all()


def test_sparse_data_stays_sparse_in_parsing_and_evaluation():
    D, x = banded(3000), cp.Variable(3000)
    data = cp.Constant(D)
    cost = cp.sum_squares((4 * data / 2)[:2000] @ x) + cp.exp(cp.abs(x[0]))
    problem = minimise(cost, cp.quad_form(x, sp.csr_array(D.T @ D), assume_PSD=True) <= 1)
    tracemalloc.start()
    parsed = parse(problem, ParseCache())
    value = UserPoint(parsed, np.arange(float(parsed.program.size))).objective
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == pytest.approx(4 * 2000 + 1)
    assert peak < 1e7  # a dense copy has 7e7 bytes


@pytest.mark.parametrize("spelling", [lambda M: M == M.T, lambda M: M - M.T == 0])
def test_an_equation_that_holds_up_to_rounding_is_no_constraint(spelling):
    rng = np.random.default_rng(0)
    A, w = rng.standard_normal((4, 6)), cp.Variable(6)
    constant = 1e6 * (A * rng.random(6)) @ A.T
    M = (A / 3) @ cp.diag(w) @ (0.7 * A.T) + constant
    assert_optimum(minimise(cp.sum_squares(w - 1) + 1, spelling(M)), 1.0)
