"""The rows in conic form, as the warm interior-point method takes them.

A piecewise function stays, as an interval for its dual. So does a *curve*, which is a
differentiable function of one entry. Any other g(z) is lifted to its *graph*: cones and a linear
cost on a placeholder w and further unknowns, with the linking rows z - w = 0.
"""

from collections.abc import Hashable

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices, join
from cvxsliding.functions.base import Function
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.square import Square
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.ipm.arrangement import placed_cones
from cvxsliding.solvers.ipm.cones.base import BarrierCone
from cvxsliding.solvers.ipm.lifting import Lifting, without_chains
from cvxsliding.solvers.warm.rows import Rows

# A row this soft has a dual of zero, as those of a quadratic form must.
_FORM_SOFTNESS = 1e100
_MOST_UNKNOWNS = 10_000


def _is_curve(function: Function) -> bool:
    is_plain = isinstance(function, Piecewise | Square)
    return function.width == 1 and function.is_differentiable and not is_plain


def needs_graph(function: Function) -> bool:
    return not (isinstance(function, Piecewise | Square) or _is_curve(function))


class Graphs:
    """The graphs of some functions, written on placeholders for their arguments.

    They hold none of the program's data, and serve for as long as the functions are the same.
    """

    def __init__(self, functions: list[Function], first: int) -> None:
        """Number the placeholders from `first` on, and the further unknowns after them."""
        self._functions = functions
        self._first = first
        lifting = Lifting(first, first + _MOST_UNKNOWNS)
        arguments = [lifting.unknowns(function.size) for function in functions]
        graphs = [g.graph(z, lifting.unknowns) for g, z in zip(functions, arguments, strict=True)]
        self.size = lifting.size
        self.cost = np.zeros(lifting.size)
        kinds: dict[Hashable, list[tuple[Function, Affine]]] = {Piecewise: []}
        for level, cones in graphs:
            self.cost += level.operator(self.size).adjoint(np.ones(level.size))
            for cone, rows in cones:
                kind = Piecewise if isinstance(cone, Piecewise) else cone.kind()
                kinds.setdefault(kind, []).append((cone, without_chains(rows)))
        linear = kinds.pop(Piecewise)
        self.linear = [function for function, _ in linear]
        blocks = [Affine.stacked([Affine.constant(np.zeros(0))] + [rows for _, rows in linear])]
        self.cones: list[BarrierCone] = []
        for same_kind in kinds.values():
            first_cone, *others = (cone for cone, _ in same_kind)
            rows = Affine.stacked([rows for _, rows in same_kind])
            placed, order, signs = placed_cones(first_cone.joined(others), np.arange(rows.size))
            self.cones.append(placed)
            blocks.append(rows.take(order).scaled(signs))
        self.rows = Affine.stacked(blocks).compact()
        self.sizes = [block.size for block in blocks]

    def are_of(self, functions: list[Function], first: int) -> bool:
        is_alike = first == self._first and len(functions) == len(self._functions)
        pairs = zip(functions, self._functions, strict=True)
        return is_alike and all(a.equals(b) for a, b in pairs)


class Lifted:
    """The program's rows, and then those of the graphs. A linking row keeps its function's dual."""

    def __init__(self, rows: Rows, graphs: Graphs | None) -> None:
        """Use the given graphs of an earlier solve if they are of the same functions."""
        self.rows = rows
        height, width = len(rows.offset), len(rows.cost)
        with_graphs = [(function, at) for function, at in rows.functions if needs_graph(function)]
        functions = [function for function, _ in with_graphs]
        if not (graphs and graphs.are_of(functions, width)):
            graphs = Graphs(functions, width)
        self.graphs = graphs
        runs = [np.arange(at.start, at.stop) for _, at in with_graphs]
        self.linking_rows = join([np.arange(0), *runs])
        self.placeholders = width + np.arange(len(self.linking_rows))
        plain, added = rows.entries, graphs.rows.entries
        self.offset = np.concatenate([rows.offset, graphs.rows.offset])
        self.entries = Entries(
            np.concatenate([plain.rows, self.linking_rows, height + added.rows]),
            np.concatenate([plain.columns, self.placeholders, added.columns]),
            np.concatenate([plain.values, np.full(len(self.linking_rows), -1.0), added.values]),
            len(self.offset),
        )
        self.cost = graphs.cost.copy()
        self.cost[:width] = rows.cost
        slices = consecutive_slices([height, *graphs.sizes])
        self.cones = list(zip(graphs.cones, slices[2:], strict=True))
        slices = consecutive_slices([height, *(function.size for function in graphs.linear)])
        by_row = rows.functions + list(zip(graphs.linear, slices[1:], strict=True))
        self.curves = [(function, at) for function, at in by_row if _is_curve(function)]
        self.lower, self.upper, self.softness = self._intervals(by_row)

    def _intervals(self, functions: list[tuple[Function, slice]]) -> Array:
        """Return each row's parameters as a `Piecewise`, where a curve counts as an equality."""
        table = np.zeros((3, len(self.offset)))
        table[0], table[1] = -np.inf, np.inf
        for function, at in functions:
            if isinstance(function, Piecewise):
                table[:, at] = function.lower, function.upper, function.softness
            elif isinstance(function, Square):
                table[2, at] = 1 / function.smoothness()
        for _, at in self.rows.stacked.forms:
            table[:, at] = [[-np.inf], [np.inf], [_FORM_SOFTNESS]]
        return table

    def extended(self, x: Array, y: Array, earlier: Array | None) -> Array:
        """Return the unknowns and then the duals. Those of the graphs come from `earlier`."""
        size = len(self.cost)
        point = np.zeros(size + len(self.offset))
        if earlier is not None and len(earlier) == len(point):
            point[:] = earlier
        point[: len(x)] = x
        point[size : size + len(y)] = y
        if len(self.linking_rows):
            z = self.rows.entries.apply(x) + self.rows.offset
            point[self.placeholders] = z[self.linking_rows]
        return point
