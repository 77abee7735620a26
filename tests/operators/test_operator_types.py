"""Operators whose data is not a plain array in double precision."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import cvxsliding
from tests.helpers import clarabel, minimise, solve

TYPES = [np.float16, np.float32, np.longdouble, ">f8", np.complex64, np.clongdouble, np.int8, bool]
CONTAINERS = {
    "array": np.asarray,
    "matrix": lambda A: A.view(np.matrix),
    "matrix-free": aslinearoperator,
    "sparse": sp.csr_matrix,
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("dtype", TYPES)
def test_an_operator_may_have_any_numeric_type(dtype, container):
    if container == "sparse" and dtype in (np.float16, ">f8"):
        pytest.skip("SciPy has no such sparse matrix")
    rng = np.random.default_rng(0)
    is_complex = np.dtype(dtype).kind == "c"
    draws = rng.integers(-2, 3, (2, 12, 6))
    A = (draws[0] + 1j * draws[1] if is_complex else draws[0]).astype(dtype)
    limits = rng.random(12)
    x = cp.Variable(6)

    def model(image):
        limited = cp.real(image) if is_complex else image
        return minimise(cp.sum_squares(image - 3 * limits) + cp.norm1(x), limited <= limits)

    expected = clarabel(model(A.astype(complex if is_complex else float) @ x))
    problem = model(cvxsliding.operator(CONTAINERS[container](A)) @ x)
    solve(problem, warm_start=False)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=1e-5)
    assert x.value.dtype == float


def test_an_operator_that_computes_in_half_precision_is_refused():
    rounding = LinearOperator((3, 3), np.float16, np.float16, dtype=np.float16)
    with pytest.raises(ValueError, match=r"3x3 operator .* half precision"):
        cvxsliding.operator(rounding)
