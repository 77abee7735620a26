"""What a solve leaves in the problem: `solution`, a Farkas certificate, and no derivatives."""

import copy

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import CVXPY_VERSION, minimise, solve


def data(*shape):
    """Return distinct positive numbers, so that duals in a wrong order show."""
    return 1 + np.random.default_rng(0).random(shape)


def exponential(*shape):
    x, z = cp.Variable(shape), cp.Variable(shape)
    return minimise(cp.sum(z - cp.multiply(data(*shape), x)), cp.ExpCone(x, np.ones(shape), z))


def power(*shape):
    z = cp.Variable(shape)
    cone = cp.PowCone3D(data(*shape), 2 * data(*shape) ** 2, z, data(*shape) / 3)
    return minimise(-cp.sum(cp.multiply(data(*shape), z)), cone)


def power_of_many(shape, axis):
    weights = data(*shape) / data(*shape).sum(axis=axis, keepdims=True)
    factors = cp.Variable(shape)
    z = cp.Variable(shape[1 - axis] if len(shape) == 2 else ())
    return minimise(-cp.sum(z), cp.PowConeND(factors, z, weights, axis), factors <= data(*shape))


def second_order(shape, axis):
    x = cp.Variable(shape)
    radii = data(shape[1 - axis] if len(shape) == 2 else 1)
    return minimise(cp.sum(cp.multiply(data(*shape), x)), cp.SOC(radii, x, axis))


def complex_cones():
    z, matrix = cp.Variable(2, complex=True), cp.Variable((2, 2), hermitian=True)
    cost = cp.real(np.array([1 + 2j, 3j]) @ z + cp.trace(matrix))
    return minimise(cost, cp.SOC(cp.Constant(1.0), z), matrix >> 0, matrix[0, 1] == 1j)


def rows():
    x = cp.Variable((2, 3))
    limits = [x[:, 1:] >= data(2, 2), cp.NonNeg(x[0, 0] - 1), cp.Zero(x[1, 0] - 2)]
    return minimise(cp.sum_squares(x), *limits)


def quadrature():
    z = cp.Variable(2)
    cone = cp.RelEntrConeQuad(cp.Constant(data(2)), cp.Constant(np.ones(2)), z, 2, 2)
    return minimise(cp.sum(z), cone)


SOLVABLE = {
    "rows": rows,
    "complex": complex_cones,
    "quadrature": quadrature,
    "exponential scalar": exponential,
    "exponential vector": lambda: exponential(3),
    "exponential matrix": lambda: exponential(2, 3),
    "power vector": lambda: power(2),
    "power three": lambda: power(3),
    "power matrix": lambda: power(2, 3),
    "power of many": lambda: power_of_many((3,), 0),
    "power of many by column": lambda: power_of_many((3, 2), 0),
    "power of many in a square": lambda: power_of_many((2, 3), 0),
    "power of many by row": lambda: power_of_many((2, 3), 1),
    "second order": lambda: second_order((3,), 0),
    "second order by column": lambda: second_order((2, 3), 0),
    "second order by row": lambda: second_order((2, 3), 1),
}


def assert_unpacks(problem):
    leaves = problem.variables() + [y for one in problem.constraints for y in one.dual_variables]
    before = [copy.deepcopy(leaf.value) for leaf in leaves]
    for leaf in leaves:
        leaf.save_value(None)
    problem.unpack(problem.solution)
    for leaf, value in zip(leaves, before, strict=True):
        assert np.shape(leaf.value) == np.shape(value)
        np.testing.assert_array_equal(leaf.value, value)


@pytest.mark.parametrize("name", SOLVABLE)
def test_unpacking_the_solution_restores_values_and_duals(name):
    problem = SOLVABLE[name]()
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert_unpacks(problem)


def conflicts():
    x, matrix = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    z, hermitian = cp.Variable(2, complex=True), cp.Variable((2, 2), hermitian=True)
    table = cp.Variable((2, 3))
    total = cp.sum(x)
    return {
        "parallel rows": [total >= 2, 4 * total <= 4, x[0] - x[1] <= 9],
        "crossed bounds": [x >= np.array([0, 3, 0]), 2 * x <= 4],
        "budget": [x >= 1, total == 2],
        "equalities": [total == 1, x[0] + x[1] == 3, x[2] == 1],
        "cycle": [x[0] + 1 <= x[1], x[1] + 1 <= x[2], x[2] + 1 <= x[0]],
        "one-sided": [cp.NonNeg(x - 1), cp.Zero(total - 1)],
        "matrix": [table >= data(2, 3), cp.sum(table, axis=0) <= np.array([9, 1, 9])],
        "unequal scales": [1e6 * total >= 2e6, 1e-3 * total <= 1e-3],
        "constant": [x >= 0, cp.Constant(2) <= 1],
        "constant equality": [x >= 0, cp.Constant([1, 2]) == np.array([1, 3])],
        "false": [x >= 0, False],
        "zero row": [0 * total >= 1, x <= 1],
        "attribute": [cp.sum(cp.Variable(2, nonneg=True)) <= -1],
        "ball": [cp.norm(x) <= 1, total >= 3],
        "squares": [cp.sum_squares(x - 1) <= 1, total <= 0],
        "l1 ball": [cp.norm1(x) <= 1, data(3) @ x >= 3],
        "box": [cp.abs(x) <= 1, total >= 4],
        "negative norm": [cp.norm(x) <= -1],
        "nested atoms": [cp.norm(x) + cp.max(cp.exp(x)) <= 2, total >= 6],
        "logarithms": [cp.sum(cp.log(x)) >= 1, total <= 3],
        "second order": [cp.SOC(x[0], x[1:]), x[0] <= 1, x[1] + x[2] >= 3],
        "exponential": [cp.ExpCone(x[0], x[1], x[2]), x[:2] == 1, x[2] <= 2],
        "power": [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[:2] <= 1, x[2] >= 2],
        "power of many": [cp.PowConeND(x, cp.Constant(2.0), np.array([0.2, 0.3, 0.5])), total <= 1],
        "semidefinite": [matrix >> 0, cp.trace(matrix) <= 1, matrix[0, 1] == 2],
        "complex equalities": [cp.sum(z) == 1 + 2j, 1j * cp.sum(z) == 3],
        "complex ball": [cp.norm(z) <= 1, z[0] + 1j * z[1] == 2 - 3j],
        "hermitian": [hermitian >> 0, cp.real(cp.trace(hermitian)) <= 1, hermitian[0, 1] == 1 + 2j],
    }


def inner(dual, expression):
    """Return the real inner product, with a conjugate for complex values."""
    product = cp.sum(cp.multiply(np.conj(np.reshape(dual, expression.shape)), expression))
    return cp.real(product) if product.is_complex() else product


def weighted(constraint):
    """Return the constraint's term in the Lagrangian, once its dual is seen to have its sign."""
    dual = constraint.dual_value
    if isinstance(constraint, cp.constraints.Equality | cp.Zero):
        return inner(dual, constraint.expr)
    if isinstance(constraint, cp.constraints.Inequality | cp.NonNeg):
        assert np.min(dual) >= 0
        return inner(dual, constraint.expr) * (-1 if isinstance(constraint, cp.NonNeg) else 1)
    duals = dual if isinstance(dual, list) else [dual]
    assert is_in_dual_cone(constraint, duals)
    return -sum(inner(y, side) for y, side in zip(duals, constraint.args, strict=True))


def is_in_dual_cone(constraint, duals, slack=1e-7):
    if isinstance(constraint, cp.PSD):
        return np.linalg.eigvalsh(duals[0]).min() >= -slack
    if isinstance(constraint, cp.SOC):
        return np.linalg.norm(duals[1]) <= duals[0] + slack
    if isinstance(constraint, cp.ExpCone):
        u, v, w = duals
        return u < 0 and -u * np.exp(v / u - 1) <= w + slack
    exponents = np.ravel(constraint.alpha.value)
    if isinstance(constraint, cp.PowCone3D):
        exponents = np.append(exponents, 1 - exponents)
    return np.prod((np.hstack(duals[:-1]) / exponents) ** exponents) >= abs(duals[-1]) - slack


def assert_certificate(constraints):
    """Clarabel must find that the weighted sum of the constraints is positive in a wide box."""
    duals = [y.value for one in constraints for y in one.dual_variables]
    assert max(np.abs(y).max() for y in duals) == pytest.approx(1)
    total = sum(weighted(constraint) for constraint in constraints)
    check = minimise(total, *(cp.abs(variable) <= 100 for variable in total.variables()))
    assert check.solve(solver=cp.CLARABEL) > 1e-4


@pytest.mark.parametrize("objective", ["none", "minimise", "maximise"])
@pytest.mark.parametrize("name", conflicts())
def test_the_duals_of_an_infeasible_model_are_a_certificate(name, objective):
    problem = minimise(0, *conflicts()[name])
    cost = sum(cp.sum_squares(one - 1) + cp.sum(cp.abs(one)) for one in problem.variables())
    if objective != "none":
        goal = cp.Minimize(cost) if objective == "minimise" else cp.Maximize(-cost)
        problem = cp.Problem(goal, problem.constraints)
    solve(problem)
    assert problem.status == cp.INFEASIBLE
    assert problem.value == (-np.inf if objective == "maximise" else np.inf)
    assert all(variable.value is None for variable in problem.variables())
    assert problem.solution.dual_vars.keys() == {one.id for one in problem.constraints}
    if CVXPY_VERSION >= (1, 9):  # earlier versions unpack no certificate
        assert_unpacks(problem)
    assert_certificate(problem.constraints)


@pytest.mark.parametrize("seed", range(20, 30))
def test_inactive_inequalities_get_no_negative_duals(seed):
    random = np.random.default_rng(seed)
    x = cp.Variable(10)
    rows, inactive = random.standard_normal((6, 10)), random.standard_normal((4, 10))
    weights = random.random(6)
    limits = [rows @ x <= 1, weights @ rows @ x >= weights.sum() + 0.5, inactive @ x <= 50]
    solve(minimise(cp.norm(x - 1) + cp.max(x), *limits))
    assert_certificate(limits)


@pytest.mark.skipif(CVXPY_VERSION < (1, 9), reason="stock solvers give no certificate")
@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("name", ["crossed bounds", "equalities", "cycle"])
def test_a_certificate_has_clarabels_signs(name, sense):
    constraints = conflicts()[name]
    problem = cp.Problem(sense(0), constraints)
    problem.solve(solver=cp.CLARABEL)
    theirs = np.hstack([one.dual_value for one in constraints])
    solve(problem)
    ours = np.hstack([one.dual_value for one in constraints])
    is_used = np.abs(ours) > 1e-3
    np.testing.assert_array_equal(np.sign(ours[is_used]), np.sign(theirs[is_used]))


def test_a_geometric_program_has_the_certificate_of_its_logarithm():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = minimise(x + y, x * y**2 >= 8, x <= 1, y <= 2)
    solve(problem, gp=True)
    duals = [one.dual_value for one in problem.constraints]
    assert problem.status == cp.INFEASIBLE and duals == pytest.approx([0.5, 0.5, 1])
    assert list(problem.solution.dual_vars.values()) == duals


@pytest.mark.parametrize("gp", [False, True])
@pytest.mark.parametrize("differentiate", [cp.Problem.backward, cp.Problem.derivative])
def test_derivatives_of_an_earlier_solve_are_not_served(differentiate, gp):
    x, floor = cp.Variable(pos=True), cp.Parameter(pos=True, value=2.0)
    problem = minimise(x, x >= floor)
    problem._solver_cache[cp.DIFFCP] = {}  # where a solve with requires_grad=True leaves them
    solve(problem, gp=gp)
    with pytest.raises(ValueError, match="requires_grad=True"):
        differentiate(problem)
