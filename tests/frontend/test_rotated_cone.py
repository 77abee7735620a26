"""`RSOC(t, u, X)`, which says 2 t u >= |X|^2. A stand-in serves where CVXPY has none."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints.constraint import Constraint

from cvxsliding import UnsupportedProblemError
from tests.helpers import minimise, solve


class RSOC(Constraint):
    __module__ = "cvxpy.constraints.second_order"

    def __init__(self, t, u, X, axis=0):
        self.axis = axis
        super().__init__([t, u, X])

    @property
    def residual(self):
        raise NotImplementedError

    def is_dcp(self, dpp=False):
        return True

    def is_dgp(self, dpp=False):
        return False


rotated_cone = getattr(cp, "RSOC", RSOC)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("shape", "axis"), [((3,), 0), ((3, 2), 0), ((2, 3), 1), ((2, 2), 1)])
def test_values_and_duals_have_their_closed_forms(shape, axis, is_complex):
    rng = np.random.default_rng(0)
    point = rng.standard_normal(shape)
    if is_complex:
        point = point + 1j * rng.standard_normal(shape)
    norms = np.linalg.norm(point, axis=axis)
    t, u = cp.Variable(norms.shape), cp.Variable(norms.shape)
    X = cp.Variable(shape, complex=is_complex)
    cone = rotated_cone(t, u, X, axis=axis)
    problem = minimise(cp.sum(t + 2 * u), cone, point == X)
    solve(problem, tol=1e-8)
    assert problem.status == cp.OPTIMAL
    assert t.value == pytest.approx(norms, rel=1e-3)
    assert u.value == pytest.approx(norms / 2, rel=1e-3)
    of_t, of_u, of_points = cone.dual_value
    assert of_t == pytest.approx(1, rel=1e-3)
    assert of_u == pytest.approx(2, rel=1e-3)
    np.testing.assert_allclose(of_points, -2 * point / np.expand_dims(norms, axis), atol=1e-3)


def test_two_negative_levels_are_outside():
    t, u, x = cp.Variable(), cp.Variable(), cp.Variable(2)
    problem = minimise(0, rotated_cone(t, u, x), t <= -1, u <= -1)
    solve(problem)
    assert problem.status == cp.INFEASIBLE


def test_another_order_of_the_arguments_is_refused():
    class PointFirst(RSOC):
        def __init__(self, X, y, z):
            super().__init__(X, y, z)

    with pytest.raises(UnsupportedProblemError, match=r"RSOC\(t, u, X\)"):
        solve(minimise(0, PointFirst(*cp.Variable(3))))
