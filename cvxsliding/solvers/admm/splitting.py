"""A model in ADMM's form: minimise q(x) + rest(x) + g(z) subject to z = Kx + c.

q is the linear and ridge part of f. g holds h, the losses of f and the spectral terms of chi, and
`rest` is what is left of chi. Where each row of K reads one variable, the update of x is a prox of
`rest`. Otherwise it is a linear system, and `rest` joins g with a copy of x at the end of z.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, add_up, consecutive_slices, join
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Duals, Model
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.operators.composite import stack
from cvxsliding.program import Term
from cvxsliding.solvers.admm.linear_system import CoupledRows
from cvxsliding.solvers.admm.split_blocks import split_block
from cvxsliding.splitting.epigraphs import as_squares


def coupled_rows(block: Block) -> Array:
    """Return which rows read more than one variable."""
    if block.term is None or isinstance(block.function, QuadraticForm):
        return np.ones(len(block.offset), dtype=bool)
    counts = block.term.argument.entry_counts()
    return (counts > 1) | (counts < 0)


class Splitting:
    """The blocks of g and the map K, with all that does not depend on the penalty parameter."""

    def __init__(self, model: Model) -> None:
        chi = model.chi
        self.model = model
        self._spectral_stages = [
            stage for stage in (*chi.groups, *chi.domain_stages) if stage.block.function.is_spectral
        ]
        self.rest = replace(
            chi,
            groups=[s for s in chi.groups if not s.block.function.is_spectral],
            domain_stages=[s for s in chi.domain_stages if not s.block.function.is_spectral],
        )
        losses = [_with_prox(loss.block, model.size) for loss in model.f.losses]
        blocks = [*model.h.blocks, *(stage.block for stage in self._spectral_stages), *losses]
        parts = [split_block(block, model.scales.rates.get(block, np.zeros(0))) for block in blocks]
        slices = consecutive_slices([len(block.offset) for block in blocks])
        self.parts = list(zip(parts, slices, strict=True))
        """Each block of g, with its rows in z."""
        self.metric = self._equilibrate()
        self.operator = stack([block.operator for block in blocks], model.size)
        self._offset = join([block.offset for block in blocks])
        self.height = len(self._offset)
        self.is_coupled = join([coupled_rows(block) for block in blocks])
        coupled = np.flatnonzero(self.is_coupled)
        self.system = CoupledRows(self.operator.rows(coupled)) if len(coupled) else None
        is_definite = self.uncoupled_diagonal(np.ones(self.height)).all()
        self.has_copy = not (self.system is None and is_definite and self.rest.is_separable)
        """Whether z ends with a copy of x."""
        self.size = self.height + (model.size if self.has_copy else 0)

    def _equilibrate(self) -> Array:
        """Fit the other blocks' weights to the spectral ones', and return the metric on x.

        One penalty parameter can then tune them all.
        """
        guess = self.model.scales.metric
        spectral = [part for part, _ in self.parts if part.function.is_spectral]
        own = add_up(part.block.operator.squares.adjoint(part.weights) for part in spectral)
        is_read = own > 0
        ratio = np.median(own[is_read] / guess[is_read]) if is_read.any() else 1.0
        metric = np.where(is_read, own, ratio * guess)
        for part, _ in self.parts:
            if not part.function.is_spectral:
                part.equilibrate(metric)
        return metric

    def rebalance(self, z: Array, y: Array) -> bool:
        """Adapt the blocks' weights to an iterate, and return whether any have changed."""
        changes = [part.rebalance(z[rows], y[rows]) for part, rows in self.parts]
        if any(changes):
            self.metric = self._equilibrate()
        return any(changes)

    def uncoupled_diagonal(self, penalties: Array) -> Array:
        """Return the augmented Lagrangian's Hessian in x, without the coupled rows and the copy."""
        return self.model.f.ridge + self.operator.squares.adjoint(penalties * ~self.is_coupled)

    @property
    def step_work(self) -> float:
        """The work of one iteration, in nominal nanoseconds."""
        products = 3 * self.operator.work + self.rest.work
        products += self.system.solve_work + 2 * self.operator.work if self.system else 0
        proxes = sum(part.work for part, _ in self.parts)
        return proxes + products + 100 * CALL_WORK + 30 * self.size

    def is_in_rest(self) -> Array:
        """Return which variables `rest` bounds or reads."""
        is_read = np.isfinite(self.rest.lower) | np.isfinite(self.rest.upper)
        for block in self.rest.blocks:
            is_read |= block.operator.squares.adjoint(np.ones(len(block.offset))) > 0
        return is_read

    def image(self, x: Array) -> Array:
        """Return the z that agrees with x."""
        rows = self.operator.apply(x) + self._offset
        return np.concatenate([rows, x]) if self.has_copy else rows

    def adjoint(self, y: Array) -> Array:
        """Return K'y, with the copy's rows counted in K."""
        Kty = self.operator.adjoint(y[: self.height])
        return Kty + y[self.height :] if self.has_copy else Kty

    def gradient(self, x: Array) -> Array:
        """Return the gradient of q."""
        f = self.model.f
        return f.cost + f.ridge * (x - f.centre)

    def stacked_duals(self, duals: dict[Block, Array]) -> Array:
        """Return the y that holds these duals, and zeros elsewhere."""
        parts = [duals.get(part.block, np.zeros(part.function.size)) for part, _ in self.parts]
        return np.concatenate([*parts, np.zeros(self.size - self.height)])

    def primal_point(self, x: Array, z: Array) -> Array:
        """Return an x in the domain of chi, with the exact zeros, bounds and ranks of z."""
        x = (z[self.height :] if self.system else x).copy()
        budget = self.rest.budget
        after_h = self.parts[len(self.model.h.blocks) :]
        for stage, (_, rows) in zip(self._spectral_stages, after_h, strict=False):
            if not (budget and budget.normal[stage.columns].any()):
                x[stage.columns] = (z[rows] - stage.block.offset) / stage.scale
        return np.clip(x, self.rest.lower, self.rest.upper)

    def objective(self, x: Array, z: Array, y: Array) -> float:
        """Return q(x) + rest(x) + g(z), where y is a subgradient of g at z."""
        f = self.model.f
        at_x = f.constant + f.cost @ x + f.ridge @ (x - f.centre) ** 2 / 2 + self.rest.value(x)
        return float(at_x + sum(part.value(z[rows], y[rows]) for part, rows in self.parts))

    def duals(self, x: Array, y: Array, step: Array) -> Duals:
        """Return the duals in y, and those of `rest` that best cancel the Lagrangian's gradient."""
        gradient = self.gradient(x) + self.operator.adjoint(y[: self.height])
        of_blocks, of_bounds = self.rest.duals(x - step * gradient, step)
        nonsmooth = self.parts[: len(self.model.h.blocks) + len(self._spectral_stages)]
        return of_blocks | {part.block: y[rows] for part, rows in nonsmooth}, of_bounds


def _with_prox(loss: Block, size: int) -> Block:
    """Return the loss, with a quadratic form rewritten as a sum of squares, which has a prox."""
    if not (isinstance(loss.function, QuadraticForm) and loss.term):
        return loss
    root = as_squares(loss.term).compact()
    return Block.of(Term(Square(np.ones(root.size)), root, loss.term.sources), size)
