"""The rows as a barrier takes them: intervals, curves and cones."""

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
_LIMP = 1e100
_MOST_UNKNOWNS = 10_000


def _is_curve(function: Function) -> bool:
    is_plain = isinstance(function, Piecewise | Square)
    return function.width == 1 and function.is_differentiable and not is_plain


def needs_graph(function: Function) -> bool:
    return not (isinstance(function, Piecewise | Square) or _is_curve(function))


class Graphs:
    """Those of some functions, drawn on placeholders for their arguments.

    So they hold none of the program's data, and serve for as long as the functions are the same.
    """

    def __init__(self, functions: list[Function], first: int) -> None:
        """The placeholders are the columns from `first` on, and further unknowns follow them."""
        self._functions, self._first = functions, first
        lifting = Lifting(first, first + _MOST_UNKNOWNS)
        arguments = [lifting.unknowns(function.size) for function in functions]
        graphs = [g.graph(z, lifting.unknowns) for g, z in zip(functions, arguments, strict=True)]
        self.size, self.cost = lifting.size, np.zeros(lifting.size)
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
        for (cone, *others), parts in (zip(*same, strict=True) for same in kinds.values()):
            rows = Affine.stacked(parts)
            part, order, signs = placed_cones(cone.joined(others), np.arange(rows.size))
            self.cones.append(part)
            blocks.append(rows.take(order).scaled(signs))
        self.rows = Affine.stacked(blocks).compact()
        self.sizes = [block.size for block in blocks]

    def are_of(self, functions: list[Function], first: int) -> bool:
        is_alike = first == self._first and len(functions) == len(self._functions)
        return is_alike and all(
            a.equals(b) for a, b in zip(functions, self._functions, strict=True)
        )


class Lifted:
    """A row whose function has a graph says that it equals its placeholder, and keeps its dual."""

    def __init__(self, rows: Rows, earlier: Graphs | None) -> None:
        self.rows, own, height = rows, len(rows.cost), len(rows.offset)
        drawn = [(function, at) for function, at in rows.functions if needs_graph(function)]
        functions = [function for function, _ in drawn]
        is_kept = earlier and earlier.are_of(functions, own)
        self.graphs = graphs = earlier if earlier and is_kept else Graphs(functions, own)
        self.named = join([np.arange(0)] + [np.arange(at.start, at.stop) for _, at in drawn])
        """The rows that have placeholders."""
        self.placeholders = own + np.arange(len(self.named))
        plain, added = rows.entries, graphs.rows.entries
        self.offset = np.concatenate([rows.offset, graphs.rows.offset])
        self.entries = Entries(
            np.concatenate([plain.rows, self.named, height + added.rows]),
            np.concatenate([plain.columns, self.placeholders, added.columns]),
            np.concatenate([plain.values, np.full(len(self.named), -1.0), added.values]),
            len(self.offset),
        )
        self.cost = graphs.cost.copy()
        self.cost[:own] = rows.cost
        slices = consecutive_slices([height, *graphs.sizes])
        self.cones = list(zip(graphs.cones, slices[2:], strict=True))
        slices = consecutive_slices([height, *(function.size for function in graphs.linear)])
        self._describe(rows.functions + list(zip(graphs.linear, slices[1:], strict=True)))

    def _describe(self, functions: list[tuple[Function, slice]]) -> None:
        """Each row as a `Piecewise` would have it, where a curve counts as an equality."""
        self.lower, self.upper, self.softness = table = np.zeros((3, len(self.offset)))
        table[0], table[1] = -np.inf, np.inf
        self.curves = [(function, at) for function, at in functions if _is_curve(function)]
        for function, at in functions:
            if isinstance(function, Piecewise):
                table[:, at] = function.lower, function.upper, function.softness
            elif isinstance(function, Square):
                self.softness[at] = 1 / function.smoothness()
        for at in self.rows.of_forms:
            self.lower[at], self.upper[at], self.softness[at] = -np.inf, np.inf, _LIMP

    def extended(self, x: Array, y: Array, earlier: Array | None) -> Array:
        """The unknowns and then the duals. Those of the graphs come from an earlier such vector."""
        size = len(self.cost)
        point = np.zeros(size + len(self.offset))
        if earlier is not None and len(earlier) == len(point):
            point[:] = earlier
        point[: len(x)], point[size : size + len(y)] = x, y
        if len(self.named):
            point[self.placeholders] = (self.rows.entries.apply(x) + self.rows.offset)[self.named]
        return point
