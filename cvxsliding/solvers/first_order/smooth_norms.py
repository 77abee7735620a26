"""Sliding for  min f(x) + w |Ax - b|_2 + h(Kx + c) + chi(x),  with the norm moved into f.

The 2-norm of a long residual r is smooth while r is not zero, with the gradient w A'r / |r|. Taken
as a loss, as in the square-root lasso, it keeps its data out of the inner loop.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.losses import Linearisation, Loss
from cvxsliding.model.model import Duals, Model
from cvxsliding.solvers.base import Context, DescentMethod, Start
from cvxsliding.solvers.first_order.data_terms import curvature_bound
from cvxsliding.solvers.first_order.sliding import AdaptiveSliding
from cvxsliding.solvers.proposals import Candidate

# With fewer rows or columns, Newton steps are cheap.
_FEWEST_LINES = 1000
# A norm that has fallen to this fraction of the objective may be caught on its kink.
_NEAR_THE_KINK = 1e-4


class _NormLoss(Loss):
    """A norm as a loss, which keeps its latest value, and the curvature that it had at x."""

    def __init__(self, block: Block, x: Array) -> None:
        super().__init__(block)
        self._streamed = None  # a norm is no sum over chunks
        self._first_curvature = curvature_bound(block, block.image(x))
        self.value = 0.0

    def evaluate(self, points: Sequence[Array]) -> list[Linearisation]:
        results = super().evaluate(points)
        self.value = results[0][0]
        return results

    def diagonal(self) -> Array:
        return self.block.operator.squares.adjoint(self._first_curvature)


class NormsAsLosses(DescentMethod):
    """It ends when a norm comes near its kink at zero."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        return bool(_smooth_norms(model, start.x))

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        blocks = _smooth_norms(model, start.x)
        self._losses = [_NormLoss(block, start.x) for block in blocks]
        others = Blocks([block for block in model.h.blocks if block not in blocks], model.size)
        view = Model(replace(model.f, losses=[*model.f.losses, *self._losses]), others, model.chi)
        view = view.with_scales(model.scales)
        self._sliding = AdaptiveSliding(view, Start(start.x), context, finish_work=np.inf)

    @property
    def work(self) -> float:
        return self._sliding.work

    def candidates(self) -> Iterator[Candidate]:
        for candidate in self._sliding.candidates():
            yield replace(candidate, duals=partial(self._duals, candidate))
            kink_level = _NEAR_THE_KINK * abs(candidate.estimate.objective)
            if not all(loss.value > kink_level for loss in self._losses):
                break

    def _duals(self, candidate: Candidate) -> Duals:
        duals, of_bounds = candidate.duals()
        blocks = [loss.block for loss in self._losses]
        return duals | {b: b.function.subgradient(b.image(candidate.x)) for b in blocks}, of_bounds


def _smooth_norms(model: Model, x: Array) -> list[Block]:
    return [
        block
        for block in model.h.blocks
        if isinstance(block.function, Norm2)
        and block.function.groups == 1
        and min(block.operator.shape) >= _FEWEST_LINES
        and block.image_or_offset(x).any()
    ]
