"""Terms compiled for the solvers: one at a time, or stacked into one."""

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
    """function(operator(x) + offset)."""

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
        """`image`, without a pass over the data at a start of zero. It must not be overwritten."""
        return self.image(x) if x.any() else self.offset

    def value(self, x: Array) -> float:
        return float(self.function.values(self.image(x)).sum())


class Blocks:
    """Several blocks seen as one, with one operator and one dual vector."""

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        # The piecewise blocks come first, where one vectorised function serves them all.
        self.blocks = sorted(blocks, key=lambda block: not isinstance(block.function, Piecewise))
        self.operator = stack([block.operator for block in self.blocks], size)
        self.offset = join([block.offset for block in self.blocks])
        self.size = len(self.offset)
        slices = consecutive_slices([len(block.offset) for block in self.blocks])
        self.rows = dict(zip(self.blocks, slices, strict=True))
        self.functions = [(block.function, rows) for block, rows in self.rows.items()]
        simple = [function for function, _ in self.functions if isinstance(function, Piecewise)]
        self.fused = self.functions[len(simple) :]
        if simple:
            piecewise = simple[0].joined(simple[1:])
            self.fused.insert(0, (piecewise, slice(0, piecewise.size)))
        self.has_constraints = any(block.function.is_constraint for block in blocks)

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def __iter__(self) -> Iterator[tuple[Function, slice]]:
        return iter(self.functions)

    def image(self, x: Array) -> Array:
        return self.operator.apply(x) + self.offset

    def each(self, compute: Callable[[Function, slice], Array]) -> Array:
        return join([compute(function, rows) for function, rows in self.functions])

    def pooled(self, values: Array) -> Array:
        return join([function.pooled(values[rows]) for function, rows in self.fused])

    def project(self, w: Array, rate: Array) -> Array:
        return join([function.project(w[rows], rate[rows]) for function, rows in self.fused])

    def _is_exact(self, function: Function) -> bool:
        return function.is_smooth and not isinstance(function, Piecewise)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """As `Function.resolve`. The step of a smooth function must be zero."""
        pairs = [
            (v[rows], function.subgradient(v[rows]))
            if self._is_exact(function)
            else function.resolve(v[rows], step[rows])
            for function, rows in self.fused
        ]
        return join([z for z, _ in pairs]), join([y for _, y in pairs])

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature.stacked(
            [g.curvature(v[rows], step[rows], z[rows], y[rows]) for g, rows in self.fused]
        )
