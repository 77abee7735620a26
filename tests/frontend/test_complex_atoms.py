"""Every atom and attribute that meets a complex value is right, or is refused by name."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
import pytest

from cvxsliding import UnsupportedProblemError
from tests.helpers import minimise, solve

_RNG = np.random.default_rng(0)
VECTOR, OTHER, ROOT, TARGET = (
    _RNG.standard_normal(shape) + 1j * _RNG.standard_normal(shape)
    for shape in (2, 2, (2, 2), (3, 3))
)
HERMITIAN = ROOT @ ROOT.conj().T + np.eye(2)
# The point, the variable's attribute, and what stands between the variable and the atom.
ARGUMENTS = [
    (VECTOR, "complex", lambda z: z),
    (VECTOR, "complex", cp.abs),
    (ROOT, "complex", lambda z: z),
    (HERMITIAN, "hermitian", lambda z: z),
]
CALLS = [
    lambda atom, z: atom(z),
    lambda atom, z: atom(z, axis=0),
    lambda atom, z: atom([z, 1j * z]),
    lambda atom, z: atom(z, 1.5),
    lambda atom, z: atom(z, np.abs(OTHER)),
    lambda atom, z: atom(OTHER, z),
    lambda atom, z: atom(z, HERMITIAN),
    lambda atom, z: atom(HERMITIAN, z),
]
# The first is a quadrature, and the second would take a matrix for the order of one.
SKIPPED = ("quantum_rel_entr", "von_neumann_entr")
ATOMS = [
    name
    for name in dir(cp.atoms)
    if name[0].islower() and callable(getattr(cp, name, None)) and name not in SKIPPED
]


def uses(atom):
    """Yield each call that CVXPY accepts and evaluates: expression, value, pinned variable."""
    for point, attribute, inner in ARGUMENTS:
        for call in CALLS:
            z = cp.Variable(point.shape, **{attribute: True})
            z.value = point
            expression = None
            with contextlib.suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                candidate = call(atom, inner(z))
                value = np.reshape(candidate.value, candidate.shape)
                is_in_domain = all(limit.value() for limit in candidate.domain)
                is_typed = candidate.is_complex() or np.allclose(np.imag(value), 0)
                if candidate.is_dcp() and np.isfinite(value).all() and is_in_domain and is_typed:
                    expression = candidate
            z.value = None
            if expression is not None:
                yield expression, value, z == point


def level_of(expression, pin):
    """The value that the parser gives an expression. An objective is evaluated by CVXPY."""
    if expression.is_affine():
        level = cp.Variable(expression.shape, complex=True)
        problem = minimise(0, level == expression, pin)
    else:
        level = cp.Variable(expression.shape)
        sign = 1 if expression.is_convex() else -1
        problem = minimise(sign * cp.sum(level), sign * expression <= sign * level, pin)
    solve(problem)
    assert problem.status == cp.OPTIMAL, expression
    return level.value


@pytest.mark.parametrize("name", ATOMS)
def test_every_atom_has_its_value_or_is_refused(name):
    for expression, value, pin in uses(getattr(cp, name)):
        if name == "tr_inv" and expression.args[0].is_complex():
            with pytest.raises(UnsupportedProblemError, match="tr_inv"):
                level_of(expression, pin)
        else:
            found = level_of(expression, pin)
            np.testing.assert_allclose(found, value, 1e-3, 1e-3, err_msg=str(expression))


def test_the_sweep_finds_uses():
    assert all(list(uses(atom)) for atom in (cp.power, cp.log_det, cp.matrix_frac, cp.kron))


@pytest.mark.parametrize("p", [1.2, 2, 3, 4, 6, 8])
def test_a_power_of_a_modulus_bounds_a_disc(p):
    z = cp.Variable(complex=True)
    problem = minimise(cp.square(cp.abs(z - (3 + 4j))), cp.abs(z) ** p <= 1)
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert z.value == pytest.approx(0.6 + 0.8j, abs=1e-3)


def variable(shape, **attributes):
    try:
        return cp.Variable(shape, **attributes)
    except ValueError:
        pytest.skip("this version of CVXPY does not combine these attributes")


def nearest_semidefinite(matrix):
    values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.conj().T


PROJECTIONS = {
    "complex symmetric": (TARGET + TARGET.T) / 2,
    "imag symmetric": 1j * (TARGET + TARGET.T).imag / 2,
    "complex hermitian": (TARGET + TARGET.conj().T) / 2,
    "imag hermitian": 1j * (TARGET - TARGET.T).imag / 2,
    "complex diag": np.diag(TARGET.diagonal()),
    "imag diag": 1j * np.diag(TARGET.diagonal().imag),
    "complex imag": 1j * TARGET.imag,
    "complex PSD": nearest_semidefinite(TARGET),
    "complex NSD": -nearest_semidefinite(-TARGET),
}


@pytest.mark.parametrize("names", PROJECTIONS)
def test_attributes_give_the_projection_on_their_set(names):
    X = variable((3, 3), **dict.fromkeys(names.split(), True))
    problem = minimise(cp.sum_squares(X - TARGET))
    solve(problem)
    assert problem.status == cp.OPTIMAL
    found = X.value.toarray() if "diag" in names else X.value
    np.testing.assert_allclose(found, PROJECTIONS[names], atol=1e-3)


@pytest.mark.parametrize("order", [{"nonneg": True}, {"neg": True}, {"bounds": [0, 1]}])
def test_a_complex_variable_has_no_sign_and_no_bounds(order):
    X = variable((3, 3), name="X", hermitian=True, **order)
    with pytest.raises(UnsupportedProblemError, match=f"X: it is complex.*{next(iter(order))}"):
        solve(minimise(cp.sum_squares(X - TARGET)))


def test_a_product_that_only_looks_real_is_refused():
    x = cp.Variable(2)
    with pytest.raises(UnsupportedProblemError, match="imaginary part"):
        solve(minimise(cp.sum_squares((9e-6 + 2e-5j) * (1j * x) - 1)))
    solve(minimise(cp.sum_squares(np.exp(0.5j * np.pi) * (1j * x) - 1)))
    assert x.value == pytest.approx(-1, abs=1e-4)
