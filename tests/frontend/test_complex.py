"""Complex variables, data and operators."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import cvxsliding
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from tests.helpers import assert_matches_clarabel, clarabel, minimise, solve


def normal(*shape):
    rng = np.random.default_rng(sum(shape))
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


TALL, SMALL, TARGET = normal(1500, 3), normal(3, 3), normal(3, 4)
HERMITIAN = SMALL @ SMALL.conj().T + np.eye(3)

LINEAR = [
    lambda X: (2 - 1j) * cp.conj(X).T[::-1] + 1j,
    lambda X: cp.imag(X) + 3 * cp.real(1j * X),
    lambda X: X / TARGET - cp.multiply(TARGET, X) / 2,
    lambda X: cp.hstack([cp.sum(X, axis=1), 1j * np.ones(2), cp.real(X[[0, 2], [1, 1]])]),
    lambda X: cp.cumsum(X, axis=1) + cp.trace(X[:, :3]),
    lambda X: cp.kron(SMALL, X),
    lambda X: cp.convolve(SMALL[0], X[0]),
    lambda X: SMALL @ X @ TARGET.T,
    lambda X: TALL @ X,
    lambda X: TALL @ X[:, 0],
    lambda X: TALL.real @ X,
    lambda X: X.T @ cp.Constant(TALL).T,
    lambda X: X[:, 0] @ TALL.T,
    lambda X: cp.Constant(TALL.T).H @ X,
    lambda X: sp.csr_array(np.triu(SMALL)) @ X,
    lambda X: X.T @ sp.csc_array(np.triu(SMALL)),
    lambda X: cvxsliding.operator(TALL) @ X,
    lambda X: cvxsliding.operator(TALL.real) @ X,
    lambda X: cvxsliding.operator(sp.csr_array(TARGET)).H @ X[:, 1],
]


@pytest.mark.parametrize("attributes", [{"complex": True}, {"imag": True}, {}])
def test_affine_expressions_have_their_values(attributes):
    for build in LINEAR:
        X = cp.Variable((3, 4), **attributes)
        expression = build(X)
        parsed = parse(minimise(0, expression == 0), ParseCache())
        point = np.random.default_rng(0).standard_normal(parsed.program.size)
        X.value = parsed.slots[0].value(point)
        rows = parsed.program.terms[0].argument
        entries = rows.operator(len(point)).apply(point) + rows.offset
        entries = entries.view(complex) if expression.is_complex() else entries
        np.testing.assert_allclose(entries, np.ravel(expression.value), atol=1e-11)


def test_the_transposes_of_a_complex_operator():
    K, y = cvxsliding.operator(TARGET), SMALL[0]
    np.testing.assert_allclose((K.T @ y).value, TARGET.T @ y)
    np.testing.assert_allclose((K.H @ y).value, TARGET.conj().T @ y)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_large_matrix_is_read_where_it_lies(transposed):
    data = cp.Constant(normal(80, 80))
    x = cp.Variable(80, complex=True)
    problem = minimise(cp.sum_squares(x @ data if transposed else data @ x))
    (term,) = parse(problem, ParseCache()).program.terms
    assert len(term.argument.chains) == 2
    assert all(np.shares_memory(chain.core.array, data.value) for chain in term.argument.chains)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda X: cp.norm1(X),
        lambda X: cp.norm_inf(X) + cp.pnorm(X, 3),
        lambda X: cp.sum(cp.norm(X, axis=0)) + cp.sum(cp.square(cp.abs(X))),
        lambda X: cp.sum_largest(cp.abs(X), 2) + cp.max(cp.abs(X)),
        lambda X: cp.quad_form(X[:, 0], HERMITIAN) + cp.quad_form(cp.real(X[:, 1]), HERMITIAN),
        lambda X: cp.quad_over_lin(X[:, 0], cp.real(X[0, 1])),
        lambda X: cp.norm(X, "nuc"),
        lambda X: cp.sigma_max(X),
    ],
)
def test_atoms(penalty):
    X = cp.Variable((3, 4), complex=True)
    assert_matches_clarabel(minimise(cp.sum_squares(X - TARGET) + penalty(X)))
    assert X.value.dtype == complex


@pytest.mark.parametrize("atom", [cp.lambda_max, lambda X: -cp.log_det(X)])
def test_atoms_of_a_hermitian_variable(atom):
    X = cp.Variable((3, 3), hermitian=True)
    assert_matches_clarabel(minimise(cp.sum_squares(X - SMALL) + atom(X)))
    np.testing.assert_array_equal(X.value, X.value.conj().T)


def test_duals_make_the_lagrangian_stationary():
    X, x, t = cp.Variable((3, 3), hermitian=True), cp.Variable(3, complex=True), cp.Variable()
    shifted = HERMITIAN - 4 * np.eye(3)
    semidefinite, equal, cone = X >> 0, SMALL[0] @ x == 1 - 2j, cp.SOC(t, x)
    cost = cp.sum_squares(X - shifted) + cp.sum_squares(x - 1j) + t
    solve(minimise(cost, semidefinite, equal, cone), tol=1e-9)
    np.testing.assert_allclose(semidefinite.dual_value, 2 * (X.value - shifted), atol=1e-4)
    gradient = 2 * (x.value - 1j) + SMALL[0].conj() * equal.dual_value
    np.testing.assert_allclose(cone.dual_value[1].ravel(), gradient, atol=1e-4)


@pytest.mark.parametrize("size", [5, 5000])
def test_rounding_in_an_imaginary_part_is_no_equation(size):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((3, size))
    computed, target = np.fft.ifft(np.fft.fft(rows)), np.array([1, 2, 3 + 1e-16j])
    x, tiny = cp.Variable(size), cp.Variable()
    cost = cp.sum_squares(x) + cp.square(tiny - 1)
    problem = minimise(cost, computed @ x == target, x[0] + 1e-15j * tiny == 0)
    expected = np.sum(np.linalg.lstsq(rows[:, 1:], target.real, None)[0] ** 2) + 1
    assert problem.solve(method="rf_sliding") == pytest.approx(expected, rel=2e-6)


def random_model(seed, unit=1.0, origin=0.0):
    """The same model for every unit and origin of its variable."""
    rng = np.random.default_rng(seed)
    A, b, C = (rng.standard_normal((*s, 2)) @ [1, 1j] for s in ((7, 5), (7,), (2, 5)))
    x = cp.multiply(unit, cp.Variable(5, complex=True) - origin)
    fit = [cp.sum_squares, cp.norm, cp.norm1, cp.norm_inf][rng.integers(4)](A @ x - b)
    penalty = [cp.norm1, cp.sum_squares, lambda z: cp.norm1(cp.diff(z))][rng.integers(3)](x)
    limits = [C @ x == 0.1, cp.abs(x) <= 0.3, cp.real(C @ x) >= 0.1, cp.norm(x) <= 0.4]
    return minimise(fit + 0.3 * penalty, *(limit for limit in limits if rng.random() < 0.4))


@pytest.mark.parametrize("seed", range(6))
def test_random_models_in_other_units_and_far_from_zero(seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-4, 4, 5) * np.exp(2j * np.pi * rng.random(5))
    problem = random_model(seed, unit, 1e4j / unit)
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(clarabel(random_model(seed)), rel=2e-6)


def test_parameters_and_warm_starts():
    x, seen = cp.Variable(4, complex=True), cp.Parameter(3, complex=True)
    problem = minimise(cp.sum_squares(TARGET @ x - seen) + cp.norm1(x))
    for seen.value in (3 * SMALL[0], 2 * SMALL[1].real):
        solve(problem)
        assert problem.value == pytest.approx(clarabel(problem), rel=2e-6)
    point = np.zeros(8)
    slot = parse(problem, ParseCache()).slots[0]
    slot.read_start(point)
    np.testing.assert_array_equal(slot.value(point), x.value)


@pytest.mark.parametrize("is_complex", [False, True])
def test_recovery_from_fourier_samples(is_complex):
    size, rng = 64, np.random.default_rng(0)
    kept = rng.choice(size, 24, replace=False)

    def adjoint(samples):
        spectrum = np.zeros(size, complex)
        spectrum[kept] = samples
        signal = np.fft.ifft(spectrum, norm="ortho")
        return signal if is_complex else signal.real

    sample = LinearOperator((24, size), lambda v: np.fft.fft(v, norm="ortho")[kept], adjoint, None)
    truth = np.zeros(size, complex if is_complex else float)
    truth[[5, 20, 41]] = [1, -2j, 1 + 1j] if is_complex else [1, -2, 1.5]
    x = cp.Variable(size, complex=is_complex, name="x")
    misfit = cp.sum_squares(cvxsliding.operator(sample) @ x - sample @ truth)
    problem = minimise(misfit + 1e-2 * cp.norm1(x))
    assert cvxsliding.cross_check(problem).agrees
    assert "<24x64 operator> @ x" in str(cvxsliding.explain(problem))
    solve(problem)
    np.testing.assert_allclose(x.value, truth, atol=0.05)


def test_an_operator_must_conjugate_in_its_adjoint():
    with pytest.raises(ValueError, match="wrong adjoint"):
        cvxsliding.operator(LinearOperator((3, 4), TARGET.dot, TARGET.T.dot, dtype=complex))
