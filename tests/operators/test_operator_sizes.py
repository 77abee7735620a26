"""What an operator says of its own rounding and of the sizes of its rows and columns."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import cvxsliding
from cvxsliding.operators.composite import Product, Stack, Sum, Transpose
from cvxsliding.operators.dask_blocks import DaskBlocks
from cvxsliding.operators.explicit import Dense
from cvxsliding.operators.external import External
from cvxsliding.operators.row_blocks import Panels
from cvxsliding.operators.structured import AlongAxis
from tests.helpers import clarabel, minimise, regression, solve

KINDS = {
    "matrix-free": lambda A: External(aslinearoperator(A)),
    "panels": Panels,
    "dask": lambda A: DaskBlocks(da.from_array(A, chunks=(len(A) // 2, -1))),
    "sparse chunks": lambda A: DaskBlocks(
        da.from_array(A, chunks=(25, 7)).map_blocks(sp.coo_matrix)
    ),
}


def within(factor, found, expected):
    return (found <= factor * expected).all() and (expected <= factor * found).all()


@pytest.mark.parametrize("kind", ["matrix-free", "panels", "dask"])
def test_one_row_in_other_units_is_seen(kind):
    A = np.random.default_rng(0).standard_normal((20_000, 10))
    A[7] *= 1e-6
    A[:, 3] *= 2
    rows = KINDS[kind](A).squares.apply(np.ones(10))
    assert within(20, np.sqrt(rows), np.linalg.norm(A, axis=1))


@pytest.mark.parametrize("kind", KINDS)
def test_sizes_at_a_point_follow_the_pattern(kind):
    rng = np.random.default_rng(0)
    A = np.kron(np.eye(10), rng.standard_normal((5, 2)))
    x, y = 10.0 ** rng.integers(-9, 9, 20), 10.0 ** rng.integers(-9, 9, 100)
    K = KINDS[kind](A)
    whole, matrix = Stack([Sum([K, Dense(A)]), K]), np.vstack([2 * A, A])
    assert within(5, whole.row_sizes(x), np.linalg.norm(matrix * x, axis=1))
    assert within(5, Transpose(whole).row_sizes(y), np.linalg.norm(matrix.T * y, axis=1))


def test_precision_is_measured_and_inherited():
    A = np.random.default_rng(0).standard_normal((6, 6)).astype(np.float32)
    single = External(
        LinearOperator(
            A.shape, lambda x: A @ np.float32(x), lambda y: np.float32(y) @ A, dtype=float
        )
    )
    double = External(aslinearoperator(A))  # NumPy promotes its products
    assert double.precision == Panels(A).precision == np.finfo(float).eps
    mixed = [double, single]
    for K in Product(*mixed), Sum(mixed), Stack(mixed), Transpose(single), AlongAxis(single, 2, 1):
        assert K.precision == np.finfo(np.float32).eps


@pytest.mark.parametrize("large_rows", [1, 20, 39])
@pytest.mark.parametrize("source", [aslinearoperator, np.float32])
def test_constraints_through_an_operator_may_be_in_mixed_units(source, large_rows):
    rng, x = np.random.default_rng(0), cp.Variable(20)
    G, h = rng.standard_normal((40, 20)).astype(np.float32).astype(float), rng.random(40)
    cost = cp.sum_squares(x - 3 * rng.standard_normal(20))
    expected = clarabel(minimise(cost, G @ x <= h))
    units = np.where(np.arange(40) < large_rows, 2.0**30, 1.0)
    problem = minimise(cost, cvxsliding.operator(source(G * units[:, None])) @ x <= h * units)
    solve(problem, warm_start=False)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(expected, rel=2e-6)
    assert (G @ x.value <= h + 1e-6).all()


@pytest.mark.parametrize("weight", [0, 5])
def test_an_operator_may_compute_in_single_precision(weight):
    (A, b), x = regression(200, 50), cp.Variable(50)
    A = np.float32(A)
    K = LinearOperator(A.shape, lambda v: A @ np.float32(v), lambda v: np.float32(v) @ A)
    expected = clarabel(minimise(cp.sum_squares(A @ x - b) + weight * cp.norm1(x)))
    problem = minimise(cp.sum_squares(cvxsliding.operator(K) @ x - b) + weight * cp.norm1(x))
    solve(problem, warm_start=False)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(expected, rel=2e-6)
