"""Whitening: a change of variables x = Bu for data whose columns are nearly dependent.

If the weighted rows of all terms have the SVD U S V', then B = V S^-1 makes their columns
orthonormal. Newton systems square the condition number. Past 1e7 or so they cannot see the
near-null directions, and nor can a stopping test with a diagonal metric. In u, both can.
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
from cvxsliding.solvers.semismooth.stacked_model import PHASE, StackedModel

# In the model's metric, singular values below these count as nearly zero and as zero.
_NEAR_NULL, _NULL = 3e-5, 1e-13


def stacked_model_for(
    model: Model, planner: SystemPlanner, meter: Meter, tol: float
) -> StackedModel:
    """Return the stacked model, whitened if it is dense and has near-null directions."""
    plain = StackedModel(model, planner, meter, tol)
    if not (isinstance(plain.system, DenseSystem) and planner.is_explicit):
        return plain
    # A smooth function in chi would move to f, and the two stacks would order their rows apart.
    if any(block.function.is_smooth for block in model.nonsmooth):
        return plain
    if _is_well_conditioned(plain, plain.system):
        return plain
    squares = _sums_of_squares(model.f)
    blocks = squares + plain.blocks.blocks
    height = sum(len(block.offset) for block in blocks)
    if not (height and fits_in_memory(40 * height * model.size)):
        return plain
    matrices = [dense(block.operator.matrix()) for block in blocks]
    weights = np.concatenate([block.function.smoothness() for block in squares] + [plain.penalties])
    column_scale = 1 / np.sqrt(plain.metric)
    triangle = np.linalg.qr(np.vstack(matrices) * np.sqrt(weights)[:, None] * column_scale, "r")
    _, found, right = np.linalg.svd(triangle)
    singular = np.concatenate([found, np.zeros(model.size - len(found))])
    if not ((singular > _NULL) & (singular < _NEAR_NULL)).any():
        return plain
    singular[singular <= _NULL] = 1.0
    basis = column_scale[:, None] * right.T / singular
    inverse = singular[:, None] * right / column_scale
    whitened = {
        b: Block(b.function, Dense(m @ basis), b.offset)
        for b, m in zip(blocks, matrices, strict=True)
    }
    return _WhitenedModel(plain, whitened, basis, inverse)


def _is_well_conditioned(stacked: StackedModel, system: DenseSystem) -> bool:
    """Return whether all singular values exceed `_NEAR_NULL`, at less than an SVD's cost."""
    total = system.hessian - np.diag(_NEAR_NULL**2 * stacked.metric)
    stacked.blocks.operator.add_gram(total, stacked.penalties)
    try:
        np.linalg.cholesky(total)
    except np.linalg.LinAlgError:
        return False
    return True


def _sums_of_squares(f: Smooth) -> list[Block]:
    """Return the quadratic part of f, apart from its linear term, as sums of squares."""
    curved = np.flatnonzero(f.ridge)
    blocks = []
    if len(curved):
        rows = Dense(np.eye(len(f.ridge))[curved])
        blocks.append(Block(Square(f.ridge[curved] / 2), rows, -f.centre[curved]))
    for loss in f.quadratic_part().losses:
        block = loss.block
        if isinstance(loss, QuadraticFormLoss):
            root = dense(loss.form.root())
            rows = Dense(root @ block.operator.matrix())
            block = Block(Square(np.ones(len(root))), rows, root @ block.offset)
        blocks.append(block)
    return blocks


class _WhitenedModel(StackedModel):
    """The model in u, where x = basis @ u and bounds are rows like any other. It proposes x."""

    def __init__(
        self, plain: StackedModel, whitened: dict[Block, Block], basis: Array, inverse: Array
    ) -> None:
        self.plain = plain
        self.basis, self.inverse = basis, inverse
        f = plain.model.f
        size = plain.model.size
        losses = [loss_for(block) for block in whitened.values() if block.function.is_smooth]
        smooth = Smooth(f.constant, f.cost @ basis, np.zeros(size), np.zeros(size), losses, f.tally)
        nonsmooth = [block for block in whitened.values() if not block.function.is_smooth]
        no_bounds = Proximable(np.full(size, -np.inf), np.full(size, np.inf))
        rows = {whitened[block]: at for block, at in plain.blocks.rows.items()}
        scales = Scales(
            np.full(size, np.sqrt(plain.metric @ plain.model.scales.sizes**2 / size)),
            np.ones(size),
            {block: plain.image_sizes[at] for block, at in rows.items()},
            {block: plain.penalties[at] for block, at in rows.items()},
        )
        model = Model(smooth, Blocks(nonsmooth, size), no_bounds).with_scales(scales)
        planner = SystemPlanner(model, plain.meter.check_time)
        super().__init__(model, planner, plain.meter, plain.tol)
        # Both stacks hold the same blocks in the same order, so they share their duals.
        assert all(self.blocks.rows[block] == at for block, at in rows.items())

    def coordinates(self, x: Array, duals: Duals) -> tuple[Array, Array]:
        return self.inverse @ x, self.plain.coordinates(x, duals)[1]

    def candidate(self, u: Array, z: Array, y: Array) -> Candidate:
        x = self.basis @ u
        snapped = self.plain.snapped(x, z)
        estimate = self._estimate(u + self.inverse @ (snapped - x), z, y)
        return Candidate(snapped, lambda: self.split_duals(y), replace(estimate, gap=None), PHASE)

    def split_duals(self, y: Array) -> Duals:
        return self.plain.split_duals(y)
