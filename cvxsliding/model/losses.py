"""The value and gradient of one smooth term g(Kx + c), whose gradient is K' grad g(Kx + c).

Least squares may use the Gram matrix K'WK instead, and a quadratic form uses its own matrix.
"""

from collections.abc import Sequence

import numpy as np

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block
from cvxsliding.model.streaming import streamed_loss
from cvxsliding.operators.base import CALL_WORK, DENSE_ENTRY_WORK
from cvxsliding.operators.explicit import Selection, explicit

Linearisation = tuple[float, Array]


class Loss:
    """A smooth block, evaluated by one product with its operator and one with the adjoint."""

    is_quadratic = False
    may_use_gram = False

    def __init__(self, block: Block) -> None:
        self.block = block
        self.work = 2 * block.operator.work + 10 * CALL_WORK + 5 * len(block.offset)
        self._extra_passes = 0
        self._streamed = streamed_loss(block)
        self._last: tuple[Array, Linearisation] | None = None
        self._is_first_call = True

    def take_extra_passes(self) -> int:
        """Return the work on the data beyond evaluations since the last call, in gradients."""
        passes = self._extra_passes
        self._extra_passes = 0
        return passes

    def forgo_gram(self) -> None:
        """Take every gradient from the data itself, and never from a Gram matrix."""
        self.may_use_gram = False

    def inherit(self, earlier: "Loss") -> None:
        """Take over whatever still holds from the same loss in an earlier solve."""
        old, new = earlier.block, self.block
        is_same = self._has_data_of(earlier) and new.function.equals(old.function)
        if is_same and np.array_equal(new.offset, old.offset):
            self._last = earlier._last

    def _has_data_of(self, earlier: "Loss") -> bool:
        old, new = earlier.block.term, self.block.term
        operator = self.block.operator
        is_alike = type(self) is type(earlier) and earlier.block.operator.shape == operator.shape
        # The state behind a matrix-free operator may have changed unseen.
        is_alike = is_alike and bool(np.isfinite(operator.stored))
        return bool(is_alike and old and new and new.argument.has_linear_part_of(old.argument))

    def evaluate(self, points: Sequence[Array]) -> list[Linearisation]:
        """Return the value and gradient at each point. A first call may reuse the last solve's."""
        last = self._last if self._is_first_call else None
        self._is_first_call = False
        if last and len(points) == 1 and np.array_equal(points[0], last[0]):
            return [last[1]]
        results = self._evaluate(points)
        self._last = points[0], results[0]
        return results

    def _evaluate(self, points: Sequence[Array]) -> list[Linearisation]:
        if self._streamed:
            return self._streamed.evaluate(points)
        pairs = [self.block.function.linearised(self.block.image_or_offset(x)) for x in points]
        return [(value, self.block.operator.adjoint(slope)) for value, slope in pairs]

    def diagonal(self) -> Array:
        """Return roughly the diagonal of a bound on the Hessian, and zero where it has no bound."""
        bound = self.block.function.smoothness()
        return self.block.operator.squares.adjoint(np.where(np.isfinite(bound), bound, 0.0))

    def hessian_product(self, direction: Array) -> Array:
        """Multiply by the Hessian, or by its upper bound where the loss is not quadratic."""
        operator = self.block.operator
        return operator.adjoint(self.block.function.smoothness() * operator.apply(direction))

    def hessian(self) -> Array:
        return self.block.operator.gram(self.block.function.smoothness())

    @property
    def hessian_work(self) -> float:
        return self.block.operator.gram_work

    def strong_convexity(self) -> Array | float:
        """Return a diagonal lower bound on the Hessian."""
        return 0.0


class LeastSquares(Loss):
    """A sum of squares, which moves to its Gram matrix once the savings would have paid for it."""

    is_quadratic = True

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._gram: Array | None = None
        self._missed_savings = 0.0  # the work that a Gram matrix would have saved
        self._centre: tuple[Array, float, Array] | None = None
        width = block.operator.shape[1]
        self._gram_product_work = 8 * CALL_WORK + DENSE_ENTRY_WORK * width**2
        stored = block.operator.stored
        self.may_use_gram = 0.4 * stored >= width**2 and np.isfinite(stored)

    def inherit(self, earlier: Loss) -> None:
        super().inherit(earlier)
        if isinstance(earlier, LeastSquares) and self._has_data_of(earlier):
            ratio = self.block.function.smoothness() / earlier.block.function.smoothness()
            if ratio.min() == ratio.max():
                # A problem that is solved again is likely to be solved many times.
                self._missed_savings = 4 * earlier._missed_savings
                if earlier._gram is not None:
                    self._gram = earlier._gram if ratio[0] == 1 else ratio[0] * earlier._gram
                if self._last:
                    self._centre = earlier._centre

    def expect(self, gradients: int) -> None:
        """Count the savings on gradients to come, on few columns whose Gram matrix is small."""
        self._missed_savings += 1.5 * gradients * (self.work - self._gram_product_work)
        self.may_use_gram = self.block.operator.stored >= self.block.operator.shape[1] ** 2

    def hessian(self) -> Array:
        if self._gram is None:
            self._gram = super().hessian()
            self._extra_passes += int(np.ceil(self.block.operator.gram_work / self.work))
        return self._gram

    @property
    def hessian_work(self) -> float:
        return 0.0 if self._gram is not None else super().hessian_work

    def _evaluate(self, points: Sequence[Array]) -> list[Linearisation]:
        if not self.may_use_gram or self._missed_savings < 1.5 * self.hessian_work:
            self._missed_savings += len(points) * (self.work - self._gram_product_work)
            return super()._evaluate(points)
        return [self._from_gram(x) for x in points]

    def _from_gram(self, x: Array) -> Linearisation:
        gram = self.hessian()
        self.work = self._gram_product_work
        if self._centre is not None:
            centre, centre_value, centre_gradient = self._centre
            move = x - centre
            gradient = centre_gradient + gram @ move
            value = centre_value + move @ (gradient + centre_gradient) / 2
            # The Taylor expansion is exact, but loses digits where its summands dwarf its value.
            if centre_value + (move * move) @ gram.diagonal() <= 100 * value < np.inf:
                return value, gradient
        ((value, gradient),) = super()._evaluate([x])
        self._centre = x.copy(), value, gradient
        return value, gradient


class QuadraticFormLoss(Loss):
    """The loss weight * z'Pz of a `quad_form`, with z = Kx + c."""

    is_quadratic = True

    def __init__(self, block: Block, form: QuadraticForm) -> None:
        super().__init__(block)
        self.form = form
        self.stored = explicit(form.matrix).stored
        self.work += explicit(form.matrix).work

    def diagonal(self) -> Array:
        return self.block.operator.squares.adjoint(self.form.hessian_diagonal())

    def hessian_product(self, direction: Array) -> Array:
        operator = self.block.operator
        return operator.adjoint(self.form.subgradient(operator.apply(direction)))

    def hessian_matrix(self) -> Matrix:
        """Return the Hessian, as a sparse matrix where the data is sparse."""
        operator = self.block.operator
        scaled = 2 * self.form.weight[0] * self.form.matrix
        if isinstance(operator, Selection) and operator.is_identity:
            return scaled
        matrix = operator.matrix()
        return matrix.T @ (scaled @ matrix)

    def hessian(self) -> Array:
        if np.isfinite(self.block.operator.stored):
            return dense(self.hessian_matrix())
        return np.array(
            [self.hessian_product(unit) for unit in np.eye(self.block.operator.shape[1])]
        )

    def strong_convexity(self) -> Array | float:
        is_selection = isinstance(self.block.operator, Selection)
        return self.form.diagonal_fraction * self.diagonal() if is_selection else 0.0


def loss_for(block: Block) -> Loss:
    if isinstance(block.function, QuadraticForm):
        return QuadraticFormLoss(block, block.function)
    return LeastSquares(block) if isinstance(block.function, Square) else Loss(block)
