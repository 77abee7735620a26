"""Units for the unknowns and the rows, and a first point."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array, fill_zeros, join
from cvxsliding.solvers.newton.interior.form import Form
from cvxsliding.solvers.newton.interior.system import System

_MOST_BALANCING_ROUNDS = 8


@dataclass
class Units:
    """In units of `columns` and `rows`, the matrix has entries near 1, x and z are of the size
    `primal`, and the gradient and y of the size `dual`. Nothing is rescaled: these only weigh.
    """

    columns: Array
    rows: Array
    primal: float = 1.0
    dual: float = 1.0

    @property
    def rates(self) -> tuple[Array, Array]:
        """Natural sizes of the two diagonals of the Newton system."""
        rate = self.dual / self.primal
        return rate / self.columns**2, self.rows**2 / rate


def balanced(form: Form) -> Units:
    """Sinkhorn's iteration on the squared entries, whose limit no change of units alters."""
    squares, pattern = form.squares, form.operator.entrywise(0)
    counts = pattern.apply(np.ones(form.size))
    ties = np.where(counts > 1, counts, 0.0)
    votes = pattern.adjoint(1.0 * (counts > 1))
    variances = np.ones(form.size)
    for _ in range(_MOST_BALANCING_ROUNDS):
        shares = variances * squares.adjoint(ties / (squares.apply(variances) + TINY))
        change = np.where(shares > 0, votes / (shares + TINY), 1.0)
        variances *= change
        if change.max() < 2 * change.min():
            break
    rows = np.sqrt(squares.apply(variances) / np.maximum(counts, 1))
    pooled = [part.pooled(rows[at]) for part, at in zip(form.parts, form.slices, strict=True)]
    return Units(np.sqrt(variances), fill_zeros(join(pooled)))


def typical(*candidates: Array) -> float:
    """The root mean square of the nonzero entries of the first that has any."""
    for values in candidates:
        if count := np.count_nonzero(values):
            return float(np.sqrt(values @ values / count))
    return 1.0


def start(form: Form, system: System, units: Units, x: Array) -> Array:
    """Least squares on the rows that x breaks. Those with slack do not pull, however far off."""
    rows, intervals, last = units.rows, form.intervals, form.linear
    pieces = list(zip(form.parts, form.slices, strict=True))
    z = form.operator.apply(x) + form.rows.offset
    outside = join([part.violations(z[at]) for part, at in pieces])
    pull = np.where(outside > 0, z, 0.0)
    gradient = form.quadratic.linearised(x)[1] * units.columns
    gradient[form.fixed] = 0.0
    curvature = form.quadratic.diagonal * units.columns**2
    reach = np.where(curvature > 0, gradient / (curvature + TINY), 0.0)
    slacks = np.sort(-outside[outside < 0] / rows[outside < 0])
    units.primal = typical(pull / rows, reach, slacks[: 1 + len(slacks) // 4])
    slopes = join([part.slopes(units.primal * rows[at]) for part, at in pieces]) * rows
    slope = _median(slopes[slopes > 0])
    soft = intervals.softness > 0
    stiffness = np.concatenate(
        [curvature[curvature > 0], rows[last][soft] ** 2 / intervals.softness[soft]]
    )
    springs = units.primal * _median(stiffness)
    units.dual = typical(np.concatenate([gradient, slope]), springs)

    weights = rows**2 * (units.primal / units.dual)
    weights[last][: intervals.below.start] = intervals.softness[: intervals.below.start]
    scalings = [
        (
            np.concatenate([weights[at], -np.asarray(part.extra_signs)]),
            np.zeros(len(part.edges()[0])),
        )
        for part, at in pieces
    ]
    system.factor(scalings, units.rates, 1e-7)
    move, forces = system.steps(system.solve(system.right_side(np.zeros(len(x)), -pull)), -pull)
    x = x + move
    z = form.operator.apply(x) + form.rows.offset
    gradient = form.quadratic.linearised(x)[1]
    nothing = np.zeros(len(z))
    _, y = system.steps(system.solve(system.right_side(-gradient, nothing)), nothing)
    y[last][soft] += np.clip(forces[last], intervals.lower, intervals.upper)[soft]
    outside = np.maximum(join([part.violations(z[at]) for part, at in pieces]), 0.0) / rows
    outside[last][: intervals.below.start] = 0.0
    units.primal = max(
        typical(outside, move / units.columns, np.array([units.primal])), 1e-3 * units.primal
    )
    units.dual = max(typical(y * rows, np.array([units.dual])), *slope, 1e-3 * units.dual)
    for part, at in pieces:
        part.start(z[at], units.primal * rows[at], units.primal * units.dual)
    return x


def _median(values: Array) -> Array:
    """As an array, which is empty if the values are."""
    return np.partition(values, len(values) // 2)[len(values) // 2 :][:1] if len(values) else values
