"""A change of variables for data whose columns are nearly dependent.

Newton systems square the condition number. Past 1e7 or so they cannot see the flattest directions,
and nor can a stopping test with a diagonal metric. In the singular vectors of the data, both can.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, dense
from cvxsliding.functions.square import Square
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.losses import QuadraticFormLoss, loss_for
from cvxsliding.model.model import Duals, Model
from cvxsliding.model.proximable import Proximable
from cvxsliding.model.scaling import Scales
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.explicit import Dense
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.semismooth.linear_systems import DenseSystem
from cvxsliding.solvers.semismooth.planning import SystemPlanner
from cvxsliding.solvers.semismooth.stacked_model import StackedModel

# Singular values, in the natural metric, that count as flat and as zero.
_FLAT, _NULL = 3e-5, 1e-13


def make_finish(model: Model, planner: SystemPlanner, meter: Meter, tol: float) -> StackedModel:
    plain = StackedModel(model, planner, meter, tol)
    if not (isinstance(plain.system, DenseSystem) and planner.is_explicit):
        return plain
    # A smooth function in chi would move to f, and the two stacks would order their rows apart.
    if any(block.function.is_smooth for block in model.nonsmooth):
        return plain
    if _is_well_conditioned(plain, plain.system):
        return plain
    squares = _squares(model.f)
    blocks = squares + plain.blocks.blocks
    height = sum(len(block.offset) for block in blocks)
    if not (height and fits_in_memory(40 * height * model.size)):
        return plain
    matrices = [dense(block.operator.matrix()) for block in blocks]
    weights = np.concatenate([block.function.smoothness() for block in squares] + [plain.rates])
    unit = 1 / np.sqrt(plain.metric)
    triangle = np.linalg.qr(np.vstack(matrices) * np.sqrt(weights)[:, None] * unit, mode="r")
    _, found, right = np.linalg.svd(triangle)
    singular = np.concatenate([found, np.zeros(model.size - len(found))])
    if not ((singular > _NULL) & (singular < _FLAT)).any():
        return plain
    singular[singular <= _NULL] = 1.0
    basis, inverse = unit[:, None] * right.T / singular, singular[:, None] * right / unit
    moved = {
        b: Block(b.function, Dense(m @ basis), b.offset)
        for b, m in zip(blocks, matrices, strict=True)
    }
    return _WhitenedFinish(plain, moved, basis, inverse)


def _is_well_conditioned(finish: StackedModel, system: DenseSystem) -> bool:
    total = system.hessian - np.diag(_FLAT**2 * finish.metric)
    finish.blocks.operator.add_gram(total, finish.rates)
    try:
        np.linalg.cholesky(total)
    except np.linalg.LinAlgError:
        return False
    return True


def _squares(f: Smooth) -> list[Block]:
    """The quadratic part, apart from its linear term, as sums of squares."""
    curved = np.flatnonzero(f.ridge)
    blocks = []
    if len(curved):
        rows = Dense(np.eye(len(f.ridge))[curved])
        blocks.append(Block(Square(f.ridge[curved] / 2), rows, -f.centre[curved]))
    for loss in f.quadratic_part().losses:
        block = loss.block
        if isinstance(loss, QuadraticFormLoss):
            root = dense(loss.form.root())
            block = Block(
                Square(np.ones(len(root))),
                Dense(root @ block.operator.matrix()),
                root @ block.offset,
            )
        blocks.append(block)
    return blocks


class _WhitenedFinish(StackedModel):
    """Works on u with x = basis @ u, where bounds are rows like any other, and reports on x."""

    def __init__(
        self, plain: StackedModel, moved: dict[Block, Block], basis: Array, inverse: Array
    ) -> None:
        self.plain, self.basis, self.inverse = plain, basis, inverse
        f, size = plain.model.f, plain.model.size
        losses = [loss_for(block) for block in moved.values() if block.function.is_smooth]
        smooth = Smooth(f.constant, f.cost @ basis, np.zeros(size), np.zeros(size), losses, f.tally)
        rough = Blocks([block for block in moved.values() if not block.function.is_smooth], size)
        model = Model(smooth, rough, Proximable(np.full(size, -np.inf), np.full(size, np.inf)))
        rows = {moved[block]: at for block, at in plain.blocks.rows.items()}
        scales = Scales(
            np.full(size, np.sqrt(plain.metric @ plain.model.scales.sizes**2 / size)),
            np.ones(size),
            {block: plain.image_sizes[at] for block, at in rows.items()},
            {block: plain.rates[at] for block, at in rows.items()},
        )
        model = model.with_scales(scales)
        super().__init__(
            model, SystemPlanner(model, plain.meter.check_time), plain.meter, plain.tol
        )
        # Both stacks hold the same blocks in the same order, so they share their duals.
        assert all(self.blocks.rows[block] == at for block, at in rows.items())

    def coordinates(self, x: Array, duals: Duals) -> tuple[Array, Array]:
        return self.inverse @ x, self.plain.coordinates(x, duals)[1]

    def made_exact(self, x: Array, z: Array) -> Array:
        rough = self.basis @ x
        self._exact = self.plain.made_exact(rough, z)
        return x + self.inverse @ (self._exact - rough)

    def candidate(self, x: Array, z: Array, y: Array, phase: str) -> Candidate:
        estimate = replace(super().candidate(x, z, y, phase).estimate, gap=None)
        return Candidate(self._exact, lambda: self.split_duals(y), estimate, phase)

    def split_duals(self, y: Array) -> Duals:
        return self.plain.split_duals(y)
