"""Each atom, in the objective and in a constraint, against Clarabel."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxsliding
from cvxsliding.frontend.nodes import kind
from cvxsliding.frontend.parsing.evaluation import post_order
from cvxsliding.frontend.parsing.rules.affine import AFFINE_RULES
from cvxsliding.frontend.parsing.rules.atoms import ATOM_RULES
from cvxsliding.frontend.parsing.rules.domain_atoms import DOMAIN_RULES
from tests.helpers import CVXPY_VERSION, assert_matches_clarabel, minimise, regression, solve

RNG = np.random.default_rng(0)
W3, W4, W = RNG.uniform(0.5, 2, 3), RNG.uniform(0.5, 2, 4), RNG.uniform(0.5, 2, (3, 4))
P = np.cov(RNG.standard_normal((4, 9)))

# Of a 3 x 4 expression.
SPELLINGS = {
    "sum_squares": cp.sum_squares,
    "quad_over_lin": lambda e: cp.quad_over_lin(e, 2.5),
    "weighted squares": lambda e: cp.sum(cp.multiply(W, e**2)),
    "squared norm": lambda e: cp.norm(e, "fro") ** 2,
    "squared norms by axis": lambda e: W4 @ cp.square(cp.norm(e, axis=0)),
    "quad_form": lambda e: cp.quad_form(e[0], P) + (row := e[1]) @ P @ row,
    "sparse quad_form": lambda e: cp.quad_form(e[0], sp.diags_array(W4)),
    "concave quad_form": lambda e: -cp.quad_form(e[0], -P),
    "var": cp.var,
    "std": lambda e: cp.sum(cp.std(e, axis=1)),
    "norm1 by axis": lambda e: W3 @ cp.norm1(e, axis=1),
    "keepdims": lambda e: cp.sum(cp.multiply(W3[:, None], cp.norm(e, axis=1, keepdims=True))),
    "induced 1": lambda e: cp.norm(e, 1),
    "induced inf": lambda e: cp.norm(e, "inf"),
    "mixed_norm": lambda e: cp.mixed_norm(e, 2, 1),
    "mixed_norm 1, 2": lambda e: cp.mixed_norm(e, 1, 2),
    "overlapping groups": lambda e: cp.norm(e[0, :3]) + cp.norm(e[0, 1:]),
    "isotropic tv": cp.tv,
    "tv": lambda e: cp.tv(e[0]),
    "pnorm": lambda e: cp.pnorm(e, 2.5),
    "nuclear": lambda e: cp.norm(e.T, "nuc"),
    "norm_inf by axis": lambda e: cp.sum(cp.norm_inf(e, axis=0)),
    "max by axis": lambda e: W4 @ cp.max(e, axis=0),
    "min by axis": lambda e: -cp.sum(cp.min(e, axis=1, keepdims=True)),
    "maximum of three": lambda e: cp.sum(cp.maximum(e, -e[0:1], 0.2)),
    "minimum": lambda e: -cp.sum(cp.minimum(e[0], e[1])),
    "neg": lambda e: cp.sum(cp.neg(e)),
    "scalene": lambda e: cp.sum(cp.scalene(e, 2, 0.5)),
    "ptp": cp.ptp,
    "mean drawdown": lambda e: cp.sum(cp.multiply(W, cp.cummax(e, axis=1) - e)),
    "worst drawdown": lambda e: cp.max(cp.cummax(e) - e),
    "cummax of convex": lambda e: cp.sum(cp.cummax(cp.abs(e))[1]),
    "log_sum_exp beside a constant": lambda e: cp.sum(
        cp.log_sum_exp(cp.vstack([W4, e[0]]), axis=0)
    ),
    "sum_largest": lambda e: cp.sum_largest(e, 3),
    "sum_smallest": lambda e: -cp.sum_smallest(e, 5),
    "cvar": lambda e: cp.cvar(cp.vec(e, order="F"), 0.7),
    "dotsort": lambda e: cp.dotsort(e[0], np.array([0.5, -1.0, 2.0])),
    "slope": lambda e: cvxsliding.slope(e[0], np.sort(W4)[::-1]),
    "slope in pieces": lambda e: sum(cp.sum_largest(cp.abs(e), k) for k in (1, 4)) + cp.norm1(e),
    "huber": lambda e: cp.sum(cp.huber(e, 0.3)),
    "logistic": lambda e: cp.sum(cp.logistic(e)),
    "log_sum_exp by axis": lambda e: W3 @ cp.log_sum_exp(e, axis=1),
    "exp": lambda e: cp.sum(cp.exp(e)),
    "power of abs": lambda e: cp.sum(cp.abs(e) ** 1.5),
    "even power": lambda e: cp.sum(e**4),
    "power with a domain": lambda e: cp.sum(e[0] ** 3),
    "stacked": lambda e: W3 @ cp.hstack([cp.norm(e[0]), cp.max(e[1]), cp.sum_squares(e[2])]),
    "max of norms": lambda e: cp.max(cp.norm(e, axis=0)),
    "square of pos": lambda e: cp.sum(cp.square(cp.pos(e))),
    "square of neg": lambda e: cp.sum_squares(cp.neg(e)),
    "sum of maximum of abs": lambda e: cp.sum(cp.maximum(cp.abs(e), 0.4)),
    "exp of norm": lambda e: cp.exp(cp.norm(e[0])),
    "nested and bare": lambda e: (lambda a: cp.sum(a) + cp.norm(a[0] + 1))(cp.abs(e)),
}
if CVXPY_VERSION >= (1, 9):
    SPELLINGS["sum_largest by axis"] = lambda e: cp.sum(cp.sum_largest(e, 1.5, axis=1))
    SPELLINGS["sum_squares by axis"] = lambda e: W4 @ cp.sum_squares(e, axis=0)


@pytest.mark.parametrize("argument", ["variable", "affine"])
@pytest.mark.parametrize("place", ["objective", "constraint", "coupled constraint"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_atom_matches_clarabel(name, place, argument):
    design, target = regression(20, 12)
    x = cp.Variable((3, 4))
    e = x if argument == "variable" else design[:3, :3] @ x - 0.1 * W
    fit, atom = cp.sum_squares(design @ cp.vec(x, order="F") - 3 * target), SPELLINGS[name](e)
    x.value = np.zeros((3, 4))
    at_zero, x.value = np.abs(atom.value), None
    if place == "objective":
        assert_matches_clarabel(minimise(fit + 8 * atom))
        return
    limit = atom <= at_zero + 0.5 + (x[0, 0] if place == "coupled constraint" else 0)
    problem = minimise(fit, limit)
    assert_matches_clarabel(problem)
    # With the right multiplier, the constraint can move into the objective.
    value, relaxed = problem.value, minimise(fit + float(np.sum(limit.dual_value)) * limit.expr)
    solve(relaxed)
    assert relaxed.value == pytest.approx(value, rel=1e-5)


def test_power_enforces_the_domain_that_cvxpy_implies():
    x = cp.Variable()
    for exponent, expected in ((3, 0.0), (4, -(0.25 ** (1 / 3)))):
        solve(minimise(x**exponent + x), tol=1e-10)
        assert x.value == pytest.approx(expected, abs=1e-4)
    solve(minimise(0 * x**3 + cp.square(x + 1)))
    assert x.value == 0


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"bounds": [-0.1, 0.3]},
        {"symmetric": True},
        {"diag": True},
    ],
)
def test_variable_attributes(attributes):
    x = cp.Variable((3, 3), **attributes)
    problem = minimise(cp.sum_squares(W[:, :3] @ x - P[:3, :3]) + 0.1 * cp.sum(cp.abs(x)))
    expected = problem.solve(solver=cp.CLARABEL)
    stock_type = sp.issparse(x.value)
    solve(problem, warm_start=False)
    assert problem.value == pytest.approx(expected, rel=1e-6)
    assert sp.issparse(x.value) == stock_type


def test_the_documented_table_matches_the_rules():
    page = (Path(__file__).parents[2] / "docs" / "supported-models.md").read_text()
    table = page.split("## Nonlinear atoms")[1].split("\n## ")[0]
    rows = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    names = vars(cp) | {
        "x": cp.Variable(4),
        "X": cp.Variable((3, 4)),
        "S": cp.Variable((3, 3)),
        "w": np.sort(W4)[::-1],
        "P": P,
    }
    used = set()
    for spelling in re.findall("`(.*?)`", " ".join(rows)):
        expression = cp.sum(eval(spelling, names | {"slope": cvxsliding.slope}))
        used |= {kind(node) for node in post_order([expression]) if node.args}
        cost = expression if expression.is_convex() else -expression
        assert_matches_clarabel(
            minimise(cost + sum(cp.sum_squares(v - 1) for v in cost.variables()))
        )
    assert used - set(AFFINE_RULES) == {*ATOM_RULES, *DOMAIN_RULES}
