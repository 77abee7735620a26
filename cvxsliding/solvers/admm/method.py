"""ADMM as relaxed Douglas-Rachford splitting, with Anderson acceleration and an adaptive penalty.

It minimises q(x) + rest(x) + g(z) subject to z = Kx + c (see `splitting`). With the diagonal
penalties P, which are proportional to one parameter rho, and the state v = z + y / P:

    z = argmin g(z) + |z - v|_P^2 / 2,    y = P (v - z)
    x = argmin q(x) + rest(x) + y'Kx + |Kx + c - z|_P^2 / 2
    v <- v + 1.5 (Kx + c - z)

The code holds P^(1/2) v, whose Euclidean norm is the one in which the iteration is nonexpansive.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array, join
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.model import Duals, Model
from cvxsliding.operators.composite import stack
from cvxsliding.solvers.admm.linear_system import CoupledRows
from cvxsliding.solvers.admm.splitting import Splitting, coupled_rows
from cvxsliding.solvers.admm.updates import Updates
from cvxsliding.solvers.anderson import Anderson
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.proposals import (
    Candidate,
    FarkasCertificate,
    Ray,
    ResidualEstimate,
    SearchStep,
)

_RELAXATION = 1.5
# A prox may be wrong by this fraction of the last residual.
_INEXACTNESS = 0.1
# The judge is first asked at this fraction of the tolerance: it tests rows, and ADMM tests norms.
_FIRST_TOL_FRACTION = 0.02
# rho is reviewed after this many steps, and then at intervals that grow by a factor.
_FIRST_REVIEW = 3
_REVIEW_GROWTH = 1.3
# A smaller change of rho is not worth Anderson's memory, and a larger one is a guess.
_LEAST_CHANGE, _MOST_CHANGE = 2.0, 100.0
# Above this relative residual, the iterates' moves mostly reflect the last change of rho.
_TRANSIENT_RESIDUAL = 0.1
# A rho that has diverged by the first factor suggests infeasibility or unboundedness. By the
# second, it has nothing more to show.
_CERTIFICATE_RHO, _LARGEST_RHO = 1e7, 1e30
# Coupled rows with more entries than this are data, which sliding only multiplies by.
_MOST_COUPLED_ENTRIES = 2e7
_BYTES_PER_FACTOR_ENTRY = 24


@dataclass
class _Step:
    """The result of one iteration, with the primal residual Kx + c - z."""

    x: Array
    z: Array
    y: Array
    residual: Array


class ADMM(Method[Model]):
    """The alternating direction method of multipliers."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        """Take a spectral term, unless it is a prox under a loss on data, which suits sliding."""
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
        self._splitting = Splitting(model)
        self._updates = self._factorise(rho=1.0)
        self._anderson = Anderson(self._splitting.size)
        self._residual_tol = _FIRST_TOL_FRACTION * self.tol
        self._feasible: Array | None = None

    def iterate(self) -> Iteration:
        candidate = None
        for step, is_reviewed in self._steps():
            candidate = self._candidate(step)
            rejection = yield candidate
            if rejection:
                excess = min(max(rejection.kkt_error, 2.0), _MOST_CHANGE)
                self._residual_tol *= max(candidate.estimate.kkt_error, 1 / _MOST_CHANGE) / excess
            if is_reviewed and self._updates.rho > _CERTIFICATE_RHO:
                yield FarkasCertificate(self.start.x, candidate.duals())
            if is_reviewed and self._updates.rho < 1 / _CERTIFICATE_RHO:
                yield Ray((yield from self._feasible_point()), candidate.x)
        return self.start.after(candidate)

    def _steps(self) -> Iterator[tuple[_Step, bool]]:
        """Yield each step that the safeguard accepts, and whether rho is reviewed after it."""
        z = self._splitting.image(self.start.x)
        y = self._splitting.stacked_duals(self.start.duals)
        step = last_reviewed = _Step(self.start.x, z, y, np.zeros(len(z)))
        state = self._state_after(step)
        error = 0.0
        count = 0
        next_review = float(_FIRST_REVIEW)
        while 1 / _LARGEST_RHO < self._updates.rho < _LARGEST_RHO:
            step = self._step(step.x, state, _INEXACTNESS * error)
            count += 1
            move = _RELAXATION * self._updates.root * step.residual
            if not self._anderson.accepts(move):
                state = self._anderson.retreat()
                continue
            error = float(np.linalg.norm(move)) / _RELAXATION
            if not np.isfinite(error):
                return
            yield step, count >= next_review
            if count >= next_review:
                if error <= EPSILON * np.linalg.norm(state):
                    return
                next_review = max(count + _FIRST_REVIEW, _REVIEW_GROWTH * count)
                change = self._rho_change(step, last_reviewed, error)
                last_reviewed = step
                is_rebalanced = self._splitting.rebalance(step.z, step.y)
                if is_rebalanced or not 1 / _LEAST_CHANGE < change < _LEAST_CHANGE:
                    self._updates = self._factorise(self._updates.rho * change)
                    self._anderson.reset()
                    state = self._state_after(step)
                    continue
            state = self._anderson.advance(state + move, move)

    def _factorise(self, rho: float) -> Updates:
        self.meter.check_time()
        if self._splitting.system:
            self._work += self._splitting.system.factor_work
        return Updates(self._splitting, rho)

    def _state_after(self, step: _Step) -> Array:
        """Return the state that follows a step without relaxation, under the present penalties."""
        return self._updates.root * (step.z + step.residual) + step.y / self._updates.root

    def _step(self, x: Array, state: Array, allowed_error: float) -> _Step:
        self.meter.count_inner_steps(1)
        self.meter.spend(self._splitting.step_work)
        z, y = self._updates.update_z(state / self._updates.root, allowed_error)
        x = self._updates.update_x(x, z, y)
        self._work += self._splitting.step_work
        return _Step(x, z, y, self._splitting.image(x) - z)

    def _norms(self, z: Array, y: Array) -> tuple[float, float]:
        """Return the norm of z under P, and that of y under its inverse."""
        root = self._updates.root
        return float(np.linalg.norm(root * z)) + TINY, float(np.linalg.norm(y / root)) + TINY

    def _rho_change(self, step: _Step, earlier: _Step, error: float) -> float:
        """Return the factor on rho that makes y and z about equally far from their solutions.

        Their norms stand in for those distances at first, and then mostly their latest moves.
        """
        primal, dual = self._norms(step.z, step.y)
        change = np.log(dual) - np.log(primal)
        if error < _TRANSIENT_RESIDUAL * max(primal, dual):
            primal, dual = self._norms(step.z - earlier.z, step.y - earlier.y)
            change = 0.2 * change + 0.7 * (np.log(dual) - np.log(primal))
        return float(np.exp(np.clip(change, -np.log(_MOST_CHANGE), np.log(_MOST_CHANGE))))

    def _candidate(self, step: _Step) -> Candidate:
        x = self._splitting.primal_point(step.x, step.z)
        norms = self._norms(step.z, step.y)
        error = float(np.linalg.norm(self._updates.root * step.residual))
        # Either z or y may be zero at the solution.
        primal, dual = (error / (norm + self.tol * max(norms)) for norm in norms)
        objective = self._splitting.objective(x, step.z, step.y)
        estimate = ResidualEstimate(objective, primal, dual, max(primal, dual) / self._residual_tol)
        return Candidate(x, partial(self._duals, x, step.y), estimate, "alternating")

    def _duals(self, x: Array, y: Array) -> Duals:
        return self._splitting.duals(x, y, self._updates.prox_step)

    def _feasible_point(self) -> Generator[SearchStep, object, Array]:
        """Return a point from ADMM without the linear cost, which runs at most once.

        The iterates of an unbounded model are too far out to show that it is feasible.
        """
        if self._feasible is None:
            f = replace(self.model.f, cost=np.zeros(self.model.size))
            search = ADMM(replace(self.model, f=f), Start(self.start.x), self.context)
            self._feasible = self.start.x
            for step, _ in islice(search._steps(), 10 * self.meter.inner_iters):
                candidate = search._candidate(step)
                self._feasible = candidate.x
                if candidate.estimate.primal_residual <= self.tol**2:
                    break
                yield SearchStep()
        return self._feasible
