"""Parts that join a model and leave its solutions and duals as they are.

Each has a least value in closed form, which it takes at the model's own solution. The exception
is a budget that cannot be met: its least value is infinite, and the whole is infeasible.
"""

import cvxpy as cp
import numpy as np

HEAVY = 1e6
OUTLIER_DECADES = (5, 12)


class Addition:
    """A convex cost, its least value and its constraints."""

    def __init__(self, cost, least, constraints=()):
        self.cost = cost
        self.least = least
        self.constraints = list(constraints)

    def dual_residual(self, factor):
        """Return the relative error of stationarity, where `factor` multiplies the objective."""
        return 0.0


class LightProjection(Addition):
    """A projection on a half-space, which shows whether the duals of a light part are neglected.

    Beside a heavy part, the duality gap says nothing of them. Stationarity does, but a nonsmooth
    part may leave that inexact within the gap. So this part is smooth.
    """

    def __init__(self, reference, rng):
        self.x = cp.Variable(5)
        self.target = rng.standard_normal(5)
        self.weight = _objective_size(reference)
        self.limit = cp.sum(self.x) <= self.target.sum() - 1
        cost = self.weight * cp.sum_squares(self.x - self.target)
        super().__init__(cost, self.weight / 5, [self.limit])

    def dual_residual(self, factor):
        dual = np.sum(self.limit.dual_value) / factor
        if abs(dual) <= 1e-6 * self.weight and self.limit.expr.value < -1e-7:
            return 0.0  # zero is right for an inactive limit, and the gap judges the point
        gradient = 2 * self.weight * (self.x.value - self.target)
        return np.abs(gradient + dual).max() / (np.abs(gradient).max() + abs(dual))


def outlier(variables, reference, rng):
    """Return a part with one datum that is 1e5 to 1e12 times the size of its variable."""
    huge = rng.choice([-1, 1]) * 10.0 ** rng.uniform(*OUTLIER_DECADES)
    weight = _objective_size(reference)
    # The last three could grow along the ray of an unbounded model.
    kinds = ["budget", "shift", "absolute", "peak", "squares"]
    kind = rng.choice(kinds[:2] if reference.status == cp.UNBOUNDED else kinds)
    if kind == "budget":
        return _budget(huge, weight, cap=rng.choice([0.2475, 0.2525]))
    position = rng.integers(len(variables))
    size = reference.size(position)
    x = cp.vec(variables[position], order="F") / size
    entry = rng.integers(x.size)
    data = rng.standard_normal(x.size)
    data[entry] = huge
    sign = np.sign(huge)
    if kind == "shift":
        # The offset takes up the datum, and rounding must leave it the digits to do so.
        data[entry] = np.clip(huge, -1e9, 1e9)
        return Addition(weight * cp.sum_squares(x + cp.Variable(x.size) - data), 0.0)
    if kind == "absolute":
        return Addition(weight * (cp.abs(x[entry] - huge) + sign * x[entry]), weight * abs(huge))
    if kind == "peak":
        return Addition(weight * (cp.max(sign * (x + data)) - sign * x[entry]), weight * abs(huge))
    centre = reference.point[position].ravel(order="F") / size if reference.point else 0 * data
    # This is |x - centre|^2 plus a constant.
    cost = cp.sum_squares(x - data) + 2 * (data - centre) @ x
    return Addition(weight * cost, weight * (data @ data - centre @ centre))


def _budget(huge, weight, cap):
    """Return four shares of at most `cap` that sum to one. A huge target pulls at the first."""
    shares = cp.Variable(4)
    target = np.array([huge, 0, 0, 0])
    first = cap if huge > 0 else 1 - 3 * cap
    least = (first - huge) ** 2 + (1 - first) ** 2 / 3 if 4 * cap >= 1 else np.inf
    limits = [shares >= 0, shares <= cap, cp.sum(shares) == 1]
    return Addition(weight * cp.sum_squares(shares - target), weight * least, limits)


def heavy_fit(reference, rng):
    """Return a fit in variables of its own, whose weight is 1e6 times the model's optimum.

    Half of the fits are exact. They add nothing to the optimum, so they excuse no error at all.
    """
    residual = rng.standard_normal(9)
    losses = [
        (cp.norm1, np.sign(residual)),
        (cp.norm2, residual),
        (cp.sum_squares, residual),
        (lambda r: cp.sum(cp.huber(r)), np.clip(residual, -1, 1)),
    ]
    loss, slope = losses[rng.integers(len(losses))]
    design = rng.standard_normal((9, 3))
    # The residual is optimal once the columns are orthogonal to its slope.
    design -= np.outer(slope, slope @ design) / (slope @ slope)
    weight = HEAVY * _objective_size(reference)
    if rng.random() < 0.5:
        residual = np.zeros(9)
    target = design @ rng.standard_normal(3) - residual
    return Addition(weight * loss(design @ cp.Variable(3) - target), weight * loss(residual).value)


def _objective_size(reference):
    return abs(reference.value) if abs(reference.value) > 1e-4 else 1.0
