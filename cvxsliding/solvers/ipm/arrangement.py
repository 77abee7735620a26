"""Group the rows by cone, in the order and with the signs that each cone expects."""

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
from cvxsliding.solvers.ipm.cones.intervals import Intervals
from cvxsliding.solvers.ipm.cones.nonsymmetric import ExponentialBarrier, PowerBarrier
from cvxsliding.solvers.ipm.cones.second_order import SecondOrder
from cvxsliding.solvers.ipm.cones.semidefinite import Semidefinite
from cvxsliding.solvers.ipm.cones.smooth import SmoothRows


class PlacedCone(NamedTuple):
    """A cone, with the indices that its rows had before they were arranged, and their signs."""

    cone: BarrierCone
    rows: Array
    signs: Array


def arranged(
    functions: list[Function], is_single: Array, values: Array
) -> tuple[list[PlacedCone], int]:
    """Return one cone for each kind of function, and how many interval rows are eliminated.

    The functions take consecutive rows. Rows of one entry come last, since the KKT system
    eliminates them. `values` holds the value of each constant row, and NaN for the others.
    """
    kinds: dict[Hashable, list[tuple[Function, Array]]] = {}
    slices = consecutive_slices([function.size for function in functions])
    for function, at in zip(functions, slices, strict=True):
        kind = Piecewise if isinstance(function, Piecewise) else function.kind()
        kinds.setdefault(kind, []).append((function, np.arange(at.start, at.stop)))
    linear, eliminated = _intervals(*_joined(kinds.pop(Piecewise)), is_single, values)
    before: list[PlacedCone] = []
    after: list[PlacedCone] = []
    for function, rows in map(_joined, kinds.values()):
        if function.is_constraint:
            before.append(placed_cones(function, rows))
        else:
            smooth = PlacedCone(SmoothRows(function), rows, np.ones(len(rows)))
            (after if is_single[rows].all() else before).append(smooth)
    return [*before, linear, *after], eliminated


def _joined(pieces: list[tuple[Function, Array]]) -> tuple[Function, Array]:
    functions = [function for function, _ in pieces]
    return functions[0].joined(functions[1:]), join([rows for _, rows in pieces])


# For each cone: its barrier, and the order and signs of its entries in the barrier's slack.
CONES: dict[type, Callable[[Any], tuple[BarrierCone, Any, Any]]] = {
    SecondOrderCone: lambda k: (SecondOrder(k.groups, k.width), np.roll(np.arange(k.width), 1), 1),
    ExponentialCone: lambda k: (ExponentialBarrier(k.groups), [0, 2, 1], [-1, 1, 1]),
    PowerCone: lambda k: (PowerBarrier(k.exponent), [0, 1, 2], 1),
    SemidefiniteCone: lambda k: (Semidefinite(k.groups, k.order), np.arange(k.width), 1),
}


def placed_cones(cone: Function, rows: Array) -> PlacedCone:
    """Return the barrier of a conic constraint on these rows."""
    barrier, order, signs = CONES[type(cone)](cone)
    signs = -np.ones(cone.width) * signs
    return PlacedCone(barrier, cone.grouped(rows)[:, order].T.ravel(), signs.repeat(cone.groups))


def _intervals(
    function: Function, rows: Array, is_single: Array, values: Array
) -> tuple[PlacedCone, int]:
    """Return the rows with no side, one and two, then the eliminated ones with two and one."""
    assert isinstance(function, Piecewise)
    is_flipped = (function.lower == -np.inf) & (function.upper < np.inf)
    lower = np.where(is_flipped, -function.upper, function.lower)
    upper = np.where(is_flipped, np.inf, function.upper)
    sides = (lower > -np.inf).astype(np.int8) + (upper < np.inf)
    is_eliminated = is_single[rows] & (sides > 0)
    order = np.where(is_eliminated, 5 - sides, sides).argsort(kind="stable")
    # A constant row that holds would leave no interior, and one without a dual does nothing.
    z = np.where(is_flipped, -values[rows], values[rows])
    holds = (z == 0) | ((z < 0) & (lower == 0))
    order = order[((lower < upper) & ~holds)[order]]
    barrier = Intervals(lower[order], upper[order], function.softness[order])
    signs = np.where(is_flipped[order], -1.0, 1.0)
    return PlacedCone(barrier, rows[order], signs), int(is_eliminated[order].sum())
