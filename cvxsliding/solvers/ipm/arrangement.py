"""The order and the signs in which the parts take the rows."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices, join
from cvxsliding.functions.base import Function
from cvxsliding.functions.nonsymmetric import ExponentialCone, PowerCone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.second_order import SecondOrderCone
from cvxsliding.functions.spectral import SemidefiniteCone
from cvxsliding.solvers.ipm.cones.base import BarrierCone
from cvxsliding.solvers.ipm.cones.curves import Curves
from cvxsliding.solvers.ipm.cones.intervals import Intervals
from cvxsliding.solvers.ipm.cones.nonsymmetric import ExponentialBarrier, PowerBarrier
from cvxsliding.solvers.ipm.cones.second_order import SecondOrder
from cvxsliding.solvers.ipm.cones.semidefinite import Semidefinite


class Placed(NamedTuple):
    """A part, with the rows as first written that it takes, and their signs."""

    part: BarrierCone
    rows: Array
    signs: Array


def arranged(
    functions: list[Function], is_single: Array, values: Array
) -> tuple[list[Placed], int]:
    """One part for each kind among consecutive functions, and how many intervals are folded.

    Rows of one entry come last. `values` are those of the rows that are constant, or else NaN.
    """
    kinds: dict[Hashable, list[tuple[Function, Array]]] = {}
    for function, at in zip(
        functions, consecutive_slices([g.size for g in functions]), strict=True
    ):
        kind = Piecewise if isinstance(function, Piecewise) else function.kind()
        kinds.setdefault(kind, []).append((function, np.arange(at.start, at.stop)))
    linear, folded = _intervals(*_joined(kinds.pop(Piecewise)), is_single, values)
    before: list[Placed] = []
    after: list[Placed] = []
    for function, rows in map(_joined, kinds.values()):
        if function.is_constraint:
            before.append(placed_cones(function, rows))
        else:
            curves = Placed(Curves(function), rows, np.ones(len(rows)))
            (after if is_single[rows].all() else before).append(curves)
    return [*before, linear, *after], folded


def _joined(pieces: list[tuple[Function, Array]]) -> tuple[Function, Array]:
    functions = [function for function, _ in pieces]
    return functions[0].joined(functions[1:]), join([rows for _, rows in pieces])


# For each cone: its part, and the order and signs of its entries in the part's slack.
CONES: dict[type, Callable[[Any], tuple[BarrierCone, Any, Any]]] = {
    SecondOrderCone: lambda k: (SecondOrder(k.groups, k.width), np.roll(np.arange(k.width), 1), 1),
    ExponentialCone: lambda k: (ExponentialBarrier(k.groups), [0, 2, 1], [-1, 1, 1]),
    PowerCone: lambda k: (PowerBarrier(k.exponent), [0, 1, 2], 1),
    SemidefiniteCone: lambda k: (Semidefinite(k.groups, k.order), np.arange(k.width), 1),
}


def placed_cones(cone: Function, rows: Array) -> Placed:
    part, order, signs = CONES[type(cone)](cone)
    signs = -np.ones(cone.width) * signs
    return Placed(part, cone.grouped(rows)[:, order].T.ravel(), signs.repeat(cone.groups))


def _intervals(
    function: Function, rows: Array, is_single: Array, values: Array
) -> tuple[Placed, int]:
    assert isinstance(function, Piecewise)
    is_flipped = (function.lower == -np.inf) & (function.upper < np.inf)
    lower = np.where(is_flipped, -function.upper, function.lower)
    upper = np.where(is_flipped, np.inf, function.upper)
    sides = (lower > -np.inf).astype(np.int8) + (upper < np.inf)
    is_folded = is_single[rows] & (sides > 0)
    order = np.where(is_folded, 5 - sides, sides).argsort(kind="stable")
    # A constant row that holds would leave no interior, and one without a dual does nothing.
    z = np.where(is_flipped, -values[rows], values[rows])
    holds = (z == 0) | ((z < 0) & (lower == 0))
    order = order[((lower < upper) & ~holds)[order]]
    part = Intervals(lower[order], upper[order], function.softness[order])
    return Placed(part, rows[order], 1.0 - 2 * is_flipped[order]), int(is_folded[order].sum())
