"""Every atom, cone and transform of CVXPY is solved, or else the manual lists it."""

import inspect
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.atom import Atom
from cvxpy.constraints.constraint import Constraint
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxsliding
from cvxsliding.frontend.nodes import kind
from cvxsliding.frontend.parsing.evaluation import post_order
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.frontend.parsing.rules.affine import AFFINE_RULES
from cvxsliding.frontend.writing.point import UserPoint
from cvxsliding.frontend.writing.results import reported_value
from tests.helpers import CVXPY_VERSION, clarabel, minimise, solve

MANUAL = (Path(__file__).parents[2] / "docs" / "supported-models.md").read_text()
C = np.array([1.0, -0.5, 2.0])
S = np.array([[2.0, 1, 0], [1, -1, 0.5], [0, 0.5, 1]])
ALPHA = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])


def leaves():
    x, X = cp.Variable(3, name="x"), cp.Variable((3, 3), name="X", symmetric=True)
    return x, X, cp.sum_squares(x - C) + cp.sum_squares(X - S)


def support(x):
    z = cp.Variable(3)
    return cp.suppfunc(z, [cp.norm(z) <= 1, z[0] <= 0.2])(x)


def perspective(function):
    def build(x, X):
        s = cp.Variable(nonneg=True)
        expression = cp.perspective(function(x), s)
        return (expression if expression.is_convex() else -expression) + cp.square(s - 1)

    return build


ATOMS = {
    "geo_mean": lambda x, X: cp.geo_mean(x, [1, 2, 4]),
    "geo_mean of concave": lambda x, X: cp.geo_mean(cp.minimum(x, 1.5)),
    "harmonic_mean": lambda x, X: cp.harmonic_mean(x),
    "inv_prod": lambda x, X: cp.inv_prod(x),
    "pnorm": lambda x, X: cp.pnorm(x, 0.4),
    "quad_over_lin": lambda x, X: cp.quad_over_lin(cp.abs(x[1:]), cp.minimum(x[0], 1)),
    "nested": lambda x, X: cp.exp(cp.quad_over_lin(x[1:], cp.geo_mean(X[0]))),
    "xexp": lambda x, X: cp.xexp(cp.pos(x)),
    "cummax": lambda x, X: cp.cummax(x),
    "logs": lambda x, X: cp.log(x) + cp.log1p(x) + cp.entr(x) + cp.sqrt(x),
    "divergences": lambda x, X: cp.kl_div(x, X[0]) + cp.rel_entr(x, 2),
    "log_det": lambda x, X: cp.log_det(X),
    "extreme values": lambda x, X: cp.lambda_max(X) + cp.sigma_max(X[:2]),
    "lambda_sum_largest": lambda x, X: cp.lambda_sum_largest(X, 2),
    "matrix_frac": lambda x, X: cp.matrix_frac(x, X + 3 * np.eye(3)),
    "tr_inv": lambda x, X: cp.tr_inv(X),
    "von_neumann_entr": lambda x, X: cp.von_neumann_entr(X),
    "quantum_rel_entr": lambda x, X: cp.quantum_rel_entr(
        cp.psd_wrap(X[:1, :1]), cp.psd_wrap(X[2:, 2:])
    ),
    "suppfunc": lambda x, X: support(x),
    "perspective": perspective(lambda x: cp.log_sum_exp(x) + cp.sum_squares(x - 1)),
    "concave perspective": perspective(lambda x: cp.sum(cp.log(x + 1))),
}
CONES = {
    "SOC": lambda x, X: cp.SOC(x[:2], X[:, :2]),
    "SOC by rows": lambda x, X: cp.SOC(x[:2], X[:2], axis=1),
    "ExpCone": lambda x, X: cp.ExpCone(x, X[0], X[1]),
    "PowCone3D": lambda x, X: cp.PowCone3D(x[:2], X[0, :2], X[2, 1:] + 2, [0.3, 0.6]),
    "PowConeND": lambda x, X: cp.PowConeND(X[:, :2], x[::2], ALPHA),
    "PowConeND by rows": lambda x, X: cp.PowConeND(X[:2], x[::2], ALPHA.T, axis=1),
    "PSD": lambda x, X: X + cp.outer(x, C) / 10 >> 0,
    "signs": lambda x, X: cp.NonNeg(x),
    "Zero": lambda x, X: cp.Zero(x - X[0]),
}
# Each says that X[0, 0] log(X[0, 0] / X[2, 2]) <= X[1, 1].
QUADRATURES = {
    "RelEntrConeQuad": lambda x, X: cp.constraints.RelEntrConeQuad(
        *(X[i, i : i + 1] for i in (0, 2, 1)), 3, 2
    ),
    "OpRelEntrConeQuad": lambda x, X: cp.constraints.OpRelEntrConeQuad(
        *(cp.psd_wrap(X[i : i + 1, i : i + 1]) for i in (0, 2, 1)), 3, 2
    ),
}


def assert_solved(problem, rel=3e-6, **options):
    expected = clarabel(problem)
    solve(problem, warm_start=False, **options)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(expected, rel=rel))


@pytest.mark.parametrize("name", ATOMS)
def test_atoms_and_transforms(name):
    x, X, distance = leaves()
    expression = cp.sum(ATOMS[name](x, X))
    problem = minimise(distance + (expression if expression.is_convex() else -expression))
    # A quadrature is minimised and the exact value reported, so errors in x count in first order.
    assert_solved(problem, 1e-4 if name == "quantum_rel_entr" else 3e-6)
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-6)


def test_indicators_and_partial_minima_are_their_constraints():
    (x, X, distance), z = leaves(), cp.Variable(3)
    outer, inner = [cp.norm(x) <= 1, X >> 0], [z >= x, cp.sum(z) >= 1]
    expected = clarabel(minimise(distance + cp.exp(cp.norm1(z)), *outer, *inner))
    least = partial_optimize(minimise(cp.norm1(z), *inner), opt_vars=[z])
    problem = minimise(distance + cp.transforms.indicator(outer) + cp.exp(least))
    solve(problem, warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(expected, rel=3e-6))
    with pytest.raises(cp.DCPError, match="partial_optimize"):
        solve(minimise(partial_optimize(minimise(-cp.norm1(z), *inner), opt_vars=[z])))


@pytest.mark.parametrize("name", CONES)
def test_cones_and_their_duals(name):
    x, X, distance = leaves()
    cone = CONES[name](x, X)
    assert_solved(minimise(distance, cone), tol=1e-8)
    # The dual of a cone is subtracted in the Lagrangian, which is then stationary.
    sign = 1 if name == "Zero" else -1
    pairs = zip(cone.dual_variables, cone.args, strict=True)
    lagrangian = distance + sign * sum(cp.sum(cp.multiply(y.value, side)) for y, side in pairs)
    value = distance.value
    assert clarabel(minimise(lagrangian)) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("name", QUADRATURES)
def test_cones_that_are_quadratures(name):
    x, X, distance = leaves()
    expected = clarabel(minimise(distance, cp.rel_entr(X[0, 0], X[2, 2]) <= X[1, 1]))
    problem = minimise(distance, QUADRATURES[name](x, X))
    solve(problem, warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(expected, rel=1e-4))


@pytest.mark.parametrize(("attribute", "sign"), [("PSD", 1), ("NSD", -1)])
def test_semidefinite_variables(attribute, sign):
    X = cp.Variable((3, 3), **{attribute: True})
    solve(minimise(cp.sum_squares(X - S)), tol=1e-10)
    eigenvalues, vectors = np.linalg.eigh(sign * S)
    nearest = sign * vectors * np.maximum(eigenvalues, 0) @ vectors.T
    np.testing.assert_allclose(X.value, nearest, atol=1e-4)


def test_a_rewritten_atom_is_defined_by_its_own_value():
    x = cp.Variable(3)
    parsed = parse(minimise(-cp.geo_mean(x)), ParseCache())
    (definition,), point = parsed.program.definitions, np.zeros(parsed.program.size)
    point[:3] = 1, 2, 4
    assert definition.least(point) == pytest.approx([-2])
    point[0] = -1
    with np.errstate(invalid="ignore"):
        assert np.isnan(definition.least(point)).all()
        assert not np.isnan(reported_value(UserPoint(parsed, point)))


@pytest.mark.parametrize("sense", [1, -1])
def test_an_atom_that_is_affine_for_these_arguments(sense):
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    cost = cp.perspective(x[0] + 2, s) + (
        cp.geo_mean(x, [0, 1]) if CVXPY_VERSION >= (1, 9) else x[1]
    )
    problem = minimise(sense * cost, x == [1, 3], s == 2)
    assert problem.solve(method="rf_sliding") == pytest.approx(sense * 8)


@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, cp.entr, cp.inv_pos])
def test_an_entry_without_weight_keeps_its_domain(atom):
    x = cp.Variable(4)
    entries = atom(cp.hstack([x[0] + x[1], x[2], x[3]]))
    weights = np.array([0, 0, 1 if entries.is_convex() else -1])
    last = minimise(cp.square(x[3] + 1) + weights[2] * atom(x[3]))
    expected, problem = 3 + clarabel(last), minimise(cp.sum_squares(x + 1) + weights @ entries)
    solve(problem, warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(expected, rel=3e-6))


def test_a_logarithm_without_weight_can_be_evaluated_at_the_solution():
    x = cp.Variable(3, nonneg=True)
    likelihood = np.array([0, 2]) @ cp.log(cp.hstack([x[0] + x[1], x[2]]))
    problem = cp.Problem(cp.Maximize(likelihood - cp.sum(x)))
    assert problem.solve(method="rf_sliding") == pytest.approx(2 * np.log(2) - 2)
    assert problem.objective.value == pytest.approx(problem.value)


def test_a_quotient_that_is_zero_over_zero_at_the_optimum():
    rng = np.random.default_rng(0)
    x, scale = cp.Variable(30), cp.Variable()
    residual = rng.standard_normal((10, 30)) @ x - rng.standard_normal(10)
    problem = minimise(cp.quad_over_lin(residual, scale) + 10 * scale + 0.1 * cp.norm1(x))
    assert_solved(problem)
    assert problem.objective.value == pytest.approx(problem.value)


def test_bad_data_is_blamed_on_the_atom_as_written():
    with pytest.raises(ValueError, match=r"^geo_mean\(x - nan\) has NaN"):
        solve(minimise(-cp.geo_mean(cp.Variable(3, name="x") - np.nan)))


def test_an_empty_domain_is_infeasible():
    x = cp.Variable(3)
    problem = minimise(-cp.geo_mean(x), cp.sum(x) <= -1)
    solve(problem)
    assert (problem.status, problem.value) == (cp.INFEASIBLE, np.inf)


def test_parameters_explanations_and_cross_checks_of_rewritten_atoms():
    x, scale = cp.Variable(3, name="x"), cp.Parameter(3, pos=True, name="scale")
    utility = cp.geo_mean(cp.multiply(scale, x)) - support(x)
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(x) == 3])
    for scale.value in (np.full(3, 4.0), np.array([1.0, 8, 27])):
        comparison = cvxsliding.cross_check(problem)
        assert comparison.agrees and x.value is None
        solve(problem)
        assert problem.value == pytest.approx(comparison.theirs.value, rel=1e-5)
        x.value = None
    text = str(cvxsliding.explain(problem))
    assert "geo_mean(scale * x)" in text and "suppfunc(x)" in text
    assert not re.search(r"var\d", text)


def stock_classes(base):
    for cls in base.__subclasses__():
        if cls.__module__.startswith("cvxpy."):
            yield cls
            yield from stock_classes(cls)


def can_be_dcp(cls):
    """All but the atoms that deny being convex and concave, whatever their arguments."""
    try:
        return cls.is_atom_convex(None) or cls.is_atom_concave(None)
    except (AttributeError, NotImplementedError):
        return True


def test_whatever_is_not_solved_is_listed_in_the_manual():
    x, X, _ = leaves()
    table = MANUAL.split("## Nonlinear atoms")[1].split("\n## ")[0]
    rows = " ".join(line.split("|")[1] for line in table.splitlines() if line.startswith("| `"))
    names = vars(cp) | {"x": x, "X": X, "S": X, "w": np.ones(3), "P": np.eye(3)}
    names["slope"] = cvxsliding.slope
    roots = [eval(spelling, names) for spelling in re.findall("`(.*?)`", rows)]
    roots += [build(x, X) for build in (ATOMS | CONES | QUADRATURES).values()] + [x == 0, x <= 0]
    solved = {kind(node) for node in post_order(roots)} | {"NonPos", *AFFINE_RULES}
    listed = set(re.findall(r"`(\w+)`", MANUAL.split("## Not supported")[1]))
    atoms = [cls for cls in stock_classes(Atom) if can_be_dcp(cls) or cls in CANON_METHODS]
    missing = {
        cls.__name__
        for cls in (*atoms, *stock_classes(Constraint))
        if not inspect.isabstract(cls) and not ("numeric" not in vars(cls) and cls.__subclasses__())
        if kind(object.__new__(cls)) not in solved and cls.__name__ not in listed
    }
    assert len(atoms) > 50 and not missing


def test_an_expression_inside_and_outside_a_perspective_is_solved_again():
    z, x, s = cp.Variable(3), cp.Variable(2), cp.Variable(nonneg=True)
    residual = x - cp.Parameter(2, value=np.array([1.0, 2.0]))
    inside = cp.perspective(cp.sum_squares(residual), s)
    objective = cp.sum_squares(z - 1) + inside + cp.norm1(residual) + cp.sum(x) + s
    problem = cp.Problem(cp.Minimize(objective), [s >= 0.5, s <= 2])
    for _ in range(3):
        assert problem.solve(method="rf_sliding") == pytest.approx(3.5)
        assert problem.status == cp.OPTIMAL
