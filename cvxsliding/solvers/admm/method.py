"""The iteration: Douglas and Rachford's form, accelerated, with a penalty that tunes itself."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array, join
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.model import Model
from cvxsliding.operators.composite import stack
from cvxsliding.solvers.admm.anderson import Anderson
from cvxsliding.solvers.admm.sides import Sides, coupled_rows
from cvxsliding.solvers.admm.systems import CoupledRows
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.proposals import (
    Candidate,
    FarkasCertificate,
    Ray,
    ResidualEstimate,
    SearchStep,
)

_RELAXATION = 1.5
# A prox may be wrong by this share of the last residual.
_INEXACTNESS = 0.1
# The judge is first asked at this share of the tolerance: it goes row by row, and this by norms.
_ASK_AT = 0.02
# The penalty is reviewed after this many steps, and then at intervals that grow by a factor.
_FIRST_REVIEW, _GROWTH = 3, 1.3
# A smaller change of the penalty is not worth the acceleration's memory, and a larger is a guess.
_LEAST_CHANGE, _MOST_CHANGE = 2.0, 100.0
# Above this relative residual, the iterates' moves echo the last change of the penalty.
_SETTLED = 0.1
# A penalty that has run away by the first factor suggests that there is no solution. By the
# second, it has nothing more to show.
_SUSPICIOUS, _HOPELESS = 1e7, 1e30
# Coupled rows with more entries than this are data, which sliding only multiplies by.
_MOST_COUPLED_ENTRIES = 2e7
_BYTES_PER_FACTOR_ENTRY = 24


@dataclass
class _Step:
    """z and y resolve the state, and the rows of x miss z by the misfit."""

    x: Array
    z: Array
    y: Array
    misfit: Array


class ADMM(Method[Model]):
    """The state is v = z + y / penalty, measured in the norm that the penalties define."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        """To a spectral term, unless that is a prox under a loss on data, which suits sliding."""
        if not any(block.function.is_spectral for block in model.nonsmooth):
            return False
        losses = [loss.block for loss in model.f.losses]
        coupling = [block for block in model.h.blocks + losses if coupled_rows(block).any()]
        if not coupling:
            return True
        if not model.h or sum(block.operator.stored for block in coupling) > _MOST_COUPLED_ENTRIES:
            return False
        rows = stack([block.operator for block in coupling], model.size)
        system = CoupledRows(rows.rows(np.flatnonzero(join([coupled_rows(b) for b in coupling]))))
        return fits_in_memory(_BYTES_PER_FACTOR_ENTRY * system.entries)

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        x, duals = start.x, start.duals
        self.sides = Sides(model)
        self._work = 0.0
        z = self.sides.image(x)
        self._start = _Step(x, z, self.sides.stacked_duals(duals), np.zeros(len(z)))
        self._anderson = Anderson(self.sides.size)
        self._goal = _ASK_AT * self.tol
        self._feasible: Array | None = None

    @property
    def work(self) -> float:
        return self._work

    def iterate(self) -> Iteration:
        candidate = None
        for step, is_reviewed in self._steps():
            candidate = self._candidate(step)
            rejection = yield candidate
            if rejection:
                missing = min(max(rejection.kkt_error, 2.0), _MOST_CHANGE)
                self._goal *= max(candidate.estimate.kkt_error, 1 / _MOST_CHANGE) / missing
            if is_reviewed and self._factor > _SUSPICIOUS:
                yield FarkasCertificate(self._start.x, candidate.duals())
            if is_reviewed and self._factor < 1 / _SUSPICIOUS:
                yield Ray((yield from self._feasible_point()), candidate.x)
        return self.start.after(candidate)

    def _steps(self) -> Iterator[tuple[_Step, bool]]:
        """Each step that is accepted, and whether the penalty is reviewed after it."""
        step = earlier = self._start
        state = self._restart(step, 1.0)
        error, count, review = 0.0, 0, float(_FIRST_REVIEW)
        while 1 / _HOPELESS < self._factor < _HOPELESS:
            step, count = self._step(step, state, error), count + 1
            residual = _RELAXATION * self._root * step.misfit
            if not self._anderson.accepts(residual):
                state = self._anderson.retreat()
                continue
            error = float(np.linalg.norm(residual)) / _RELAXATION
            if not np.isfinite(error):
                return
            yield step, count >= review
            if count >= review:
                if error <= EPSILON * np.linalg.norm(state):
                    return
                review = max(count + _FIRST_REVIEW, _GROWTH * count)
                change, earlier = self._imbalance(step, earlier, error), step
                is_rebalanced = self.sides.rebalance(step.z, step.y)
                if is_rebalanced or not 1 / _LEAST_CHANGE < change < _LEAST_CHANGE:
                    state = self._restart(step, self._factor * change)
                    continue
            state = self._anderson.advance(state, residual)

    def _restart(self, step: _Step, factor: float) -> Array:
        """The state that follows a step, under new penalties."""
        self.meter.check_time()
        self.sides.set_penalties(factor)
        self._factor, self._root = factor, np.sqrt(self.sides.rates)
        self._anderson.forget()
        self._work += self.sides.setup_work
        return self._root * (step.z + step.misfit) + step.y / self._root

    def _step(self, last: _Step, state: Array, error: float) -> _Step:
        self.meter.count_inner_steps(1)
        self.meter.spend(self.sides.step_work)
        z, y = self.sides.resolve(state / self._root, _INEXACTNESS * error)
        x = self.sides.closest(last.x, self.sides.image(last.x) - z, y)
        self._work += self.sides.step_work
        return _Step(x, z, y, self.sides.image(x) - z)

    def _lengths(self, z: Array, y: Array) -> tuple[float, float]:
        primal, dual = np.linalg.norm(self._root * z), np.linalg.norm(y / self._root)
        return float(primal) + TINY, float(dual) + TINY

    def _imbalance(self, step: _Step, earlier: _Step, error: float) -> float:
        """The best penalty is the dual's distance from the solution over the primal's.

        Their lengths stand in for those at first, and then mostly their latest moves.
        """
        primal, dual = self._lengths(step.z, step.y)
        change = np.log(dual) - np.log(primal)
        if error < _SETTLED * max(primal, dual):
            primal, dual = self._lengths(step.z - earlier.z, step.y - earlier.y)
            change = 0.2 * change + 0.7 * (np.log(dual) - np.log(primal))
        return float(np.exp(np.clip(change, -np.log(_MOST_CHANGE), np.log(_MOST_CHANGE))))

    def _candidate(self, step: _Step) -> Candidate:
        x, lengths = self.sides.point(step.x, step.z), self._lengths(step.z, step.y)
        error = float(np.linalg.norm(self._root * step.misfit))
        # Either side may be zero at the solution.
        primal, dual = (error / (length + self.tol * max(lengths)) for length in lengths)
        kkt_error = max(primal, dual) / self._goal
        estimate = ResidualEstimate(
            self.sides.objective(x, step.z, step.y), primal, dual, kkt_error
        )
        return Candidate(x, partial(self.sides.duals, x, step.y), estimate, "alternating")

    def _feasible_point(self) -> Generator[SearchStep, object, Array]:
        """The iterates of an unbounded model are too far out to show that it is feasible."""
        if self._feasible is None:
            f = replace(self.model.f, cost=np.zeros(self.model.size))
            search = ADMM(replace(self.model, f=f), Start(self._start.x), self.context)
            self._feasible = self._start.x
            for step, _ in islice(search._steps(), 10 * self.meter.inner_iters):
                self._feasible = (candidate := search._candidate(step)).x
                if candidate.estimate.primal_residual <= self.tol**2:
                    break
                yield SearchStep()
        return self._feasible
