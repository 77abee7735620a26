"""Terms g(Kx + c) in the form that the methods use: one at a time, or stacked into one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from cvxsliding.arrays import Array, consecutive_slices, join
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import stack
from cvxsliding.program import Term


@dataclass(eq=False)
class Block:
    """The term function(operator(x) + offset), with the program's term that it comes from."""

    function: Function
    operator: Operator
    offset: Array
    term: Term | None = None

    @classmethod
    def of(cls, term: Term, size: int) -> "Block":
        return cls(term.function, term.argument.operator(size), term.argument.offset, term)

    def image(self, x: Array) -> Array:
        return self.operator.apply(x) + self.offset

    def image_or_offset(self, x: Array) -> Array:
        """Return `image(x)`, without a pass over the data at x = 0. Do not write to the result."""
        return self.image(x) if x.any() else self.offset

    def value(self, x: Array) -> float:
        return float(self.function.values(self.image(x)).sum())


class Blocks:
    """A sum of blocks, seen as one term with one stacked operator and one dual vector."""

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        # The piecewise blocks come first, where one vectorised function serves them all.
        self.blocks = sorted(blocks, key=lambda block: not isinstance(block.function, Piecewise))
        self.operator = stack([block.operator for block in self.blocks], size)
        self.offset = join([block.offset for block in self.blocks])
        self.size = len(self.offset)
        slices = consecutive_slices([len(block.offset) for block in self.blocks])
        self.rows = dict(zip(self.blocks, slices, strict=True))
        self.functions = [(block.function, rows) for block, rows in self.rows.items()]
        piecewise = [function for function, _ in self.functions if isinstance(function, Piecewise)]
        self.fused = self.functions[len(piecewise) :]
        """The functions with their rows, where all the piecewise ones are joined into the first."""
        if piecewise:
            joined = piecewise[0].joined(piecewise[1:])
            self.fused.insert(0, (joined, slice(0, joined.size)))
        self.has_constraints = any(block.function.is_constraint for block in blocks)

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def __iter__(self) -> Iterator[tuple[Function, slice]]:
        return iter(self.functions)

    def image(self, x: Array) -> Array:
        return self.operator.apply(x) + self.offset

    def each(self, compute: Callable[[Function, slice], Array]) -> Array:
        """Return compute(function, rows) of all blocks, joined into one vector."""
        return join([compute(function, rows) for function, rows in self.functions])

    def by_block(self, values: Array) -> dict[Block, Array]:
        """Return each block's part of a stacked vector."""
        return {block: values[rows] for block, rows in self.rows.items()}

    def pooled(self, values: Array) -> Array:
        return join([function.pooled(values[rows]) for function, rows in self.fused])

    def project(self, w: Array, rate: Array) -> Array:
        return join([function.project(w[rows], rate[rows]) for function, rows in self.fused])

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Return z and y as `Function.resolve` does. A smooth function's step must be zero."""
        pairs = [
            (v[rows], function.subgradient(v[rows]))
            if function.is_smooth and not isinstance(function, Piecewise)
            else function.resolve(v[rows], step[rows])
            for function, rows in self.fused
        ]
        return join([z for z, _ in pairs]), join([y for _, y in pairs])

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature.stacked(
            [g.curvature(v[rows], step[rows], z[rows], y[rows]) for g, rows in self.fused]
        )
