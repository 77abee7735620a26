"""Seeded random DCP models, and their comparison with Clarabel.

    python -m tests.random_models FIRST_SEED LAST_SEED

Each seed gives one model in two sets of units. Clarabel solves it in the tame units, where it can
be trusted. We solve it with the objective, the constraints and single columns multiplied by
factors from 1e-6 to 1e6.
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxsliding

TOL = 1e-6


class Draw:
    """The random choices of one model."""

    def __init__(self, seed, rescaled):
        self.rng = rng = np.random.default_rng(seed)
        self.units = np.random.default_rng([seed, 1])
        self.decades = self.units.choice([0, 0, 2, 6]) if rescaled else 0
        self.size = int(rng.choice([2, 4, 6, 12, 20, 40]))
        self.variable = cp.Variable(self.size)
        columns = self.unit(self.size if self.units.random() < 0.5 else None)
        self.x = cp.multiply(columns, self.variable) if self.decades else self.variable
        self.inside = rng.standard_normal(self.size) * (rng.random(self.size) < 0.7)
        if rng.random() < 0.4:
            self.inside = np.abs(self.inside)
        self.variable.value = self.inside / columns
        self.raw = 10.0 ** rng.uniform(-2, 2, self.size) if rng.random() < 0.2 else 1.0
        self.intercept = cp.Variable(value=0.0)
        self.extra = []

    def unit(self, size=None):
        return 10.0 ** self.units.uniform(-self.decades, self.decades, size)

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def weights(self, size):
        return self.rng.uniform(0.2, 2.0, size)

    def affine(self):
        """A vector expression of even length."""
        rng, x, size = self.rng, self.x, self.size
        rows = 2 * int(rng.integers(1, 2 * size))
        data, offset = rng.standard_normal((rows, size)), rng.standard_normal(rows)
        sparse = sp.csr_array(data * (rng.random(data.shape) < 0.3))
        return self.pick(
            [
                lambda: x,
                lambda: x,
                lambda: x - rng.standard_normal(size),
                lambda: cp.multiply(self.weights(size), x),
                lambda: cp.hstack([cp.diff(x), x[0]]),
                lambda: x[rng.integers(size, size=rows)],
                lambda: (data * self.raw) @ x - offset,
                lambda: (data * self.raw) @ x - offset,
                lambda: data @ x + self.intercept - 3 * offset,
                lambda: sparse @ x + offset,
                lambda: cp.cumsum(x) - 1,
            ]
        )()

    def convex(self):
        """A scalar convex expression."""
        rng, e = self.rng, self.affine()
        w, size = self.weights(e.size), e.size
        table = cp.reshape(e, (2, size // 2), order="F")
        root = rng.standard_normal((int(rng.integers(1, 2 * size)), size))
        mild = e / max(1.0, np.max(self.raw))
        return self.pick(
            [
                lambda: cp.sum_squares(e),
                lambda: cp.norm(e) ** 2,
                lambda: w @ cp.square(e),
                lambda: cp.quad_form(e, cp.psd_wrap(root.T @ root / len(root))),
                lambda: cp.norm1(e),
                lambda: w @ cp.abs(e),
                lambda: sum(cp.abs(e[i]) for i in range(min(size, 5))),
                lambda: cp.sum(cp.pos(e)),
                lambda: cp.sum(cp.maximum(0.3 * e, -0.7 * e)),
                lambda: cp.sum(cp.maximum(e, -2 * e, 0.5)),
                lambda: -cp.sum(cp.minimum(e, 1)),
                lambda: cp.max(e),
                lambda: -cp.min(e),
                lambda: cp.norm(e, "inf"),
                lambda: cp.norm(e),
                lambda: cp.norm(e),
                lambda: cp.pnorm(e, self.pick([1.5, 3])),
                lambda: cp.sum(cp.norm(table, axis=0)),
                lambda: cp.sum(cp.max(table, axis=0)),
                lambda: cp.norm(table, 1),
                lambda: cp.norm(table[:, :4], "nuc"),
                lambda: cp.sum_largest(e, size // 2),
                lambda: cp.sum_largest(cp.abs(e), 1) + 0.3 * cp.norm1(e),
                lambda: cvxsliding.slope(e[:8], np.sort(w[:8])[::-1]),
                lambda: cp.ptp(e),
                lambda: cp.std(e),
                lambda: cp.sum(cp.huber(e, rng.uniform(0.1, 2))),
                lambda: cp.sum(cp.logistic(e)) + 0.1 * cp.norm1(e),
                lambda: cp.log_sum_exp(cp.hstack([e, -e])),
                lambda: cp.sum(cp.exp(mild / 5) + cp.exp(-mild / 5)),
                lambda: cp.sum(cp.abs(mild) ** self.pick([1.5, 3, 4])),
                lambda: cp.sum_squares(cp.pos(e)),
                lambda: cp.max(cp.norm(table, axis=1)),
                lambda: cp.sum(cp.maximum(cp.abs(e), 0.3)),
                lambda: cp.square(cp.norm1(e)) / size,
                lambda: cp.norm(cp.pos(e)),
                lambda: cp.maximum(cp.sum_squares(mild), cp.norm1(e)),
                lambda: cp.sum(cp.huber(cp.norm(table, axis=0))),
                lambda: self.slack(e),
            ]
        )()

    def slack(self, e):
        """A hinge, an absolute value or a maximum, written by hand."""
        above = cp.Variable(e.size if self.rng.random() < 0.7 else 1)
        above.value = np.full(above.size, 1 + np.abs(e.value).max())
        self.extra += [e <= above, self.pick([above >= 0, -e <= above])]
        return cp.sum(above)

    def constraints(self):
        """Some that hold at `inside`, and now and then one that may not."""
        rng, x, inside, unit = self.rng, self.x, self.inside, self.unit()
        e, g = self.affine(), self.convex()
        rows = rng.standard_normal((max(self.size // 3, 1), self.size))
        room = rng.uniform(0.05, 1) if rng.random() < 0.9 else -rng.uniform(0.5, 20)
        limit = float(g.value + room * (0.2 * abs(g.value) + 0.5))
        return self.pick(
            [
                lambda: [x >= min(inside.min(), 0)],
                lambda: [x >= inside - 1, x <= inside + room],
                lambda: [cp.sum(x) == inside.sum(), x >= min(inside.min(), 0)],
                lambda: [unit * (rows @ x) == unit * (rows @ inside)],
                lambda: [unit * e <= unit * (e.value + room)],
                lambda: [e[i] >= e.value[i] - room for i in range(min(e.size, 6))],
                lambda: [cp.abs(e) <= np.abs(e.value) + room],
                lambda: [cp.SOC(rows[0] @ (x - inside) + np.linalg.norm(e.value) + room, e)],
                lambda: [unit * g <= unit * limit],
                lambda: [g <= limit],
                lambda: [g + rows[0] @ (x - inside) <= limit],
            ]
        )()


def build(seed, rescaled=False, draws=Draw):
    """The problem, and the factor on its objective."""
    draw = draws(seed, rescaled)
    rng = draw.rng
    cost = sum(10 ** rng.uniform(-2, 1) * draw.convex() for _ in range(rng.integers(1, 4)))
    if rng.random() < 0.35:
        cost = (rng.random() < 0.7) * cost + rng.standard_normal(draw.size) @ draw.x
    constraints = [c for _ in range(rng.choice([0, 1, 1, 2, 3])) for c in draw.constraints()]
    factor = draw.unit()
    goal = cp.Minimize(factor * cost) if rng.random() < 0.8 else cp.Maximize(-factor * cost)
    problem = cp.Problem(goal, constraints + draw.extra)
    for variable in problem.variables():
        variable.value = None
    return problem, factor


def reference(seed):
    """Clarabel's status and value, where two of its runs agree on them."""
    runs = []
    for accuracy in (1e-8, 1e-11):
        problem, _ = build(seed)
        try:
            problem.solve(
                solver=cp.CLARABEL, tol_gap_abs=accuracy, tol_gap_rel=accuracy, tol_feas=accuracy
            )
        except (cp.SolverError, NotImplementedError, TypeError):  # the last two are CVXPY's own
            continue
        runs.append((problem.status, problem.value))
    firm = [run for run in runs if not run[0].endswith("inaccurate") and run[0] != "user_limit"]
    if not firm or any(not np.isclose(run[1], firm[-1][1], rtol=3e-6, atol=1e-7) for run in runs):
        return None
    return firm[-1]


def violation(problem):
    worst = 0.0
    for constraint in problem.constraints:
        scale = max(np.abs(side.value).max() for side in constraint.args)
        size = max(np.abs(leaf.value).max() for leaf in constraint.variables())
        worst = max(worst, np.max(constraint.violation()) / (max(scale, size) or 1.0))
    return worst


def compare(seed):
    """One word for how our result on the rescaled model compares, and the figures."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = reference(seed)
        problem, factor = build(seed, rescaled=True)
        problem.solve(method="rf_sliding", time_limit=20)
        status, value = problem.status, problem.value / factor
        figures = f"{status} {value} against {expected}, {problem.solver_stats.extra_stats}"
        if expected is None:
            return "no reference", figures
        if status == "user_limit":
            return "user_limit", figures
        if status != expected[0]:
            return "WRONG STATUS", figures
        # Clarabel's own accuracy is absolute where the optimum is near zero.
        if status == "optimal" and abs(value - expected[1]) > 10 * TOL * abs(expected[1]) + 2e-8:
            return "WRONG VALUE", figures
        if status == "optimal" and violation(problem) > 10 * TOL:
            return "VIOLATED", f"{violation(problem):.1e} {figures}"
        return status, figures


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        word, figures = compare(seed)
        counts[word] += 1
        if word not in ("optimal", "infeasible", "unbounded"):
            print(seed, word, figures, flush=True)
    print(dict(counts))
