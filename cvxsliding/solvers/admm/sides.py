"""The two sides between which the method alternates.

One side resolves the parts on a copy z of their rows. The other finds the x whose rows come
closest to a target. Where each row reads one variable, that is a prox of what is left of chi.
Otherwise it is a linear system, and the rest of chi joins the first side with a copy of x.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, add_up, consecutive_slices, fill_zeros, join
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Duals, Model
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.operators.composite import stack
from cvxsliding.program import Term
from cvxsliding.solvers.admm.parts import part_for
from cvxsliding.solvers.admm.systems import CoupledRows
from cvxsliding.splitting.epigraphs import as_squares

# A variable that nothing holds is tied to its last value by this share of its natural metric.
_LOOSE = 1e-4


def coupled_rows(block: Block) -> Array:
    """Which rows read more than one variable."""
    if block.term is None or isinstance(block.function, QuadraticForm):
        return np.ones(len(block.offset), dtype=bool)
    counts = block.term.argument.entry_counts()
    return (counts > 1) | (counts < 0)


class Sides:
    def __init__(self, model: Model) -> None:
        self.model, chi = model, model.chi
        self.stages = [s for s in (*chi.groups, *chi.domain_stages) if s.block.function.is_spectral]
        self.rest = replace(
            chi,
            groups=[stage for stage in chi.groups if not stage.block.function.is_spectral],
            domain_stages=[
                stage for stage in chi.domain_stages if not stage.block.function.is_spectral
            ],
        )
        losses = [_resolvable(loss.block, model.size) for loss in model.f.losses]
        blocks = [*model.h.blocks, *(stage.block for stage in self.stages), *losses]
        self.parts = [
            part_for(block, model.scales.rates.get(block, np.zeros(0))) for block in blocks
        ]
        self._match_rates()
        self.slices = consecutive_slices([len(block.offset) for block in blocks])
        self.operator = stack([block.operator for block in blocks], model.size)
        self.offset = join([block.offset for block in blocks])
        self.height = len(self.offset)
        self._is_coupled = join([coupled_rows(block) for block in blocks])
        self._coupled = None
        if self._is_coupled.any():
            rows = self.operator.rows(np.flatnonzero(self._is_coupled))
            self._coupled = CoupledRows(rows)
        diagonal = self._diagonal(np.ones(self.height))
        is_exact = not self._coupled and diagonal.all() and self.rest.is_separable
        self.size = self.height + (0 if is_exact else model.size)
        """The rows of the parts, and then the copy of x if there is one."""
        self.setup_work = self._coupled.factor_work if self._coupled else 0.0

    def _match_rates(self) -> None:
        """All other penalties follow the spectral parts', so that one factor can tune them all."""
        guess = self.model.scales.metric
        spectral = [part for part in self.parts if part.function.is_spectral]
        own = add_up(part.block.operator.squares.adjoint(part.rates) for part in spectral)
        is_read = own > 0
        share = np.median(own[is_read] / guess[is_read]) if is_read.any() else 1.0
        self._metric = np.where(is_read, own, share * guess)
        for part in self.parts:
            if not part.function.is_spectral:
                lengths = part.block.operator.squares.apply(1 / self._metric)
                part.rates = 1 / fill_zeros(part.function.pooled(lengths))

    def _diagonal(self, rates: Array) -> Array:
        return self.model.f.ridge + self.operator.squares.adjoint(rates * ~self._is_coupled)

    @property
    def step_work(self) -> float:
        products = 3 * self.operator.work + self.rest.work
        products += self._coupled.solve_work + 2 * self.operator.work if self._coupled else 0
        return sum(part.work for part in self.parts) + products + 100 * CALL_WORK + 30 * self.size

    def set_penalties(self, factor: float) -> None:
        rates = join([part.penalties(factor) for part in self.parts])
        diagonal, natural = self._diagonal(rates), factor * self._metric
        if self._coupled:
            self._tie = self.rest.compatible(
                np.where(self._is_in_rest(), natural, _LOOSE * natural)
            )
            self._solve = self._coupled.factor(diagonal + self._tie, rates[self._is_coupled])
            self.step = 1 / self._tie
        else:
            metric = self.rest.compatible(np.where(diagonal > 0, diagonal, _LOOSE * natural))
            self._tie, self.step = np.maximum(metric - diagonal, 1e-12 * metric), 1 / metric
        self._prox = self.rest.prox_map(self.step)
        self.rates = np.concatenate([rates, self._tie])[: self.size]
        self._steps = 1 / self.rates

    def _is_in_rest(self) -> Array:
        is_read = np.isfinite(self.rest.lower) | np.isfinite(self.rest.upper)
        for block in self.rest.blocks:
            is_read |= block.operator.squares.adjoint(np.ones(len(block.offset))) > 0
        return is_read

    def image(self, x: Array) -> Array:
        rows = self.operator.apply(x) + self.offset
        return rows if self.size == self.height else np.concatenate([rows, x])

    def stacked_duals(self, duals: dict[Block, Array]) -> Array:
        parts = [duals.get(part.block, np.zeros(part.function.size)) for part in self.parts]
        return np.concatenate([*parts, np.zeros(self.size - self.height)])

    def resolve(self, v: Array, allowed_error: float) -> tuple[Array, Array]:
        pairs = [
            part.resolve(v[rows], self._steps[rows], allowed_error)
            for part, rows in zip(self.parts, self.slices, strict=True)
        ]
        if self.size > self.height:
            copy = v[self.height :]
            x = self._prox(copy) if self._coupled else copy
            pairs.append((x, (copy - x) * self._tie))
        return join([z for z, _ in pairs]), join([y for _, y in pairs])

    def _adjoint(self, y: Array) -> Array:
        pull = self.operator.adjoint(y[: self.height])
        return pull + y[self.height :] if self.size > self.height else pull

    def _gradient(self, x: Array) -> Array:
        f = self.model.f
        return f.cost + f.ridge * (x - f.centre)

    def closest(self, x: Array, misfit: Array, y: Array) -> Array:
        """The minimiser of the augmented Lagrangian, from any x whose rows exceed z by `misfit`.

        As a correction of x, it loses nothing to the rounding of the system once x has settled.
        """
        slope = self._gradient(x) + self._adjoint(y + self.rates * misfit)
        return x - self._solve(slope) if self._coupled else self._prox(x - self.step * slope)

    def point(self, x: Array, z: Array) -> Array:
        """An x in the domain of chi, with exact zeros, bounds and ranks."""
        x = (z[self.height :] if self._coupled else x).copy()
        for stage, rows in zip(self.stages, self.slices[len(self.model.h.blocks) :], strict=False):
            if self._is_alone(stage.columns):
                x[stage.columns] = (z[rows] - stage.block.offset) / stage.scale
        return np.clip(x, self.rest.lower, self.rest.upper)

    def _is_alone(self, columns: Array) -> bool:
        return not (self.rest.budget and self.rest.budget.normal[columns].any())

    def objective(self, x: Array, z: Array, y: Array) -> float:
        f, pairs = self.model.f, zip(self.parts, self.slices, strict=True)
        plain = f.constant + f.cost @ x + f.ridge @ (x - f.centre) ** 2 / 2 + self.rest.value(x)
        return float(plain + sum(part.value(z[rows], y[rows]) for part, rows in pairs))

    def rebalance(self, z: Array, y: Array) -> bool:
        pairs = zip(self.parts, self.slices, strict=True)
        changes = [part.rebalance(z[rows], y[rows]) for part, rows in pairs]
        if any(changes):
            self._match_rates()
        return any(changes)

    def duals(self, x: Array, y: Array) -> Duals:
        """Those of the rest of chi are the ones that best balance the parts'."""
        slope = self._gradient(x) + self.operator.adjoint(y[: self.height])
        of_blocks, of_bounds = self.rest.duals(x - self.step * slope, self.step)
        nonsmooth = len(self.model.h.blocks) + len(self.stages)
        own = zip(self.parts[:nonsmooth], self.slices[:nonsmooth], strict=True)
        return of_blocks | {part.block: y[rows] for part, rows in own}, of_bounds


def _resolvable(loss: Block, size: int) -> Block:
    if not (isinstance(loss.function, QuadraticForm) and loss.term):
        return loss
    root = as_squares(loss.term).compact()
    return Block.of(Term(Square(np.ones(root.size)), root, loss.term.sources), size)
