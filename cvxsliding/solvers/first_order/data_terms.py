"""The terms that read data, as a function of their stacked argument z = Kx + c.

    F(z) = sum_i g_i(z_i),    y = grad F(z),    gradient in x = K'y.

A Newton-type method models F by the diagonal of its Hessian, with Levenberg-Marquardt damping.
"""

import numpy as np

from cvxsliding.arrays import Array, add_up, consecutive_slices, join
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Model

# The curvature may vanish, as Huber's does far out, so this fraction of its bound is added to it.
_FIRST_DAMPING = 1e-3
# The damping is multiplied by this after a failed step, and divided by it after a good one.
_DAMPING_FACTOR = 4.0


class DataTerms:
    """The losses of f, and the norms of whole residuals in h, which are smooth away from zero."""

    @staticmethod
    def blocks_of(model: Model) -> list[Block]:
        return [loss.block for loss in model.f.losses] + model.h.blocks

    @staticmethod
    def applies(model: Model) -> bool:
        return all(isinstance(g, Norm2) and g.groups == 1 for g, _ in model.h) and not any(
            isinstance(loss.block.function, QuadraticForm) for loss in model.f.losses
        )

    def __init__(self, model: Model, x: Array) -> None:
        self.blocks = self.blocks_of(model)
        self._tally = model.f.tally
        slices = consecutive_slices([len(block.offset) for block in self.blocks])
        self._parts = list(zip(self.blocks, slices, strict=True))
        self.z = join([block.image_or_offset(x) for block in self.blocks])
        self.value, self.y = self._linearised(self.z)
        self.is_quadratic = model.f.is_quadratic and not model.h
        self.work = sum(block.operator.work for block in self.blocks) + 20 * len(self.z)
        self._rows_of_f = len(self.z) - model.h.size
        self._bound = join([curvature_bound(block, self.z[rows]) for block, rows in self._parts])
        self._damping = _FIRST_DAMPING

    @property
    def duals_of_h(self) -> Array:
        return self.y[self._rows_of_f :]

    def gradient(self) -> Array:
        """Return K'y, and count it as one gradient."""
        self._tally.add(1, self.work)
        return add_up(block.operator.adjoint(self.y[rows]) for block, rows in self._parts)

    def diagonal(self) -> Array:
        """Return an estimate of the diagonal of a bound on the Hessian in x."""
        parts = (block.operator.squares.adjoint(self._bound[rows]) for block, rows in self._parts)
        return add_up(parts)

    def curvature(self) -> Array:
        """Return the damped diagonal of the Hessian in z."""
        if self.is_quadratic:
            return self._bound
        own = join([_curvature(block, self.z[rows]) for block, rows in self._parts])
        return own + self._damping * self._bound

    def try_move(self, move: Array, most_rise: float) -> bool:
        """Add the move to z unless F would rise too much, and return whether it was added."""
        z = self.z + move
        value, y = self._linearised(z)
        if not value - self.value <= most_rise:
            self._damping = min(self._damping * _DAMPING_FACTOR, 1.0)
            return False
        self.z, self.value, self.y = z, value, y
        self._damping /= _DAMPING_FACTOR
        return True

    def _linearised(self, z: Array) -> tuple[float, Array]:
        pairs = [block.function.linearised(z[rows]) for block, rows in self._parts]
        return sum(value for value, _ in pairs), join([y for _, y in pairs])


def _curvature(block: Block, z: Array) -> Array:
    """Return the Hessian's diagonal, or for a norm w |z| its upper bound w / |z|."""
    function = block.function
    if function.is_smooth:
        hessian = function.hessian(z)
        diagonal = hessian.diagonal.copy()
        for part in hessian.corrections:
            diagonal[part.rows] += part.sign * part.values**2
        return np.maximum(diagonal, 0.0)
    return function.spread(function.dual_radii() / function.group_norms(z))


def curvature_bound(block: Block, z: Array) -> Array:
    """Return a bound on each row's curvature, or the mean curvature at z where there is none."""
    bound = block.function.smoothness()
    return bound if np.isfinite(bound).all() else np.full(len(z), _curvature(block, z).mean())
