"""Predictor-corrector steps on the homogeneous model of Andersen and Ye.

The homogeneous model scales the whole point by an unknown tau. Dividing by tau after every step
leaves an ordinary infeasible Newton step, whose target and length the change of tau adjusts. So
nothing here depends on where the origin lies, and a model without a solution diverges along its
certificate.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.solvers.newton.interior.direction import Direction, Search
from cvxsliding.solvers.newton.interior.form import Form
from cvxsliding.solvers.newton.interior.start import Units, start
from cvxsliding.solvers.newton.interior.system import System

_REGULARISATION = 1e-7
_MOST_STEPS = 200
# Steps over which the homogeneous residuals must at least halve.
_STALL_STEPS = 12


class Path:
    def __init__(
        self, form: Form, system: System, units: Units, x: Array, corrections: int = 0
    ) -> None:
        self.corrections = corrections
        self.form, self.system, self.units, self.parts = form, system, units, form.parts
        self.origin = self.x = start(form, system, units, x)
        self._pieces = list(zip(form.parts, form.slices, strict=True))
        self.degree = sum(part.degree for part in self.parts)
        self.kappa = self.first_mu = units.primal * units.dual
        self.first_primal, self.first_dual = units.primal, units.dual
        self.strength = _REGULARISATION
        self.is_hard = False
        self._evaluate()
        self._measure()
        self.first_objective, self.steps, self._remaining = self.objective, 0, [1.0]

    @property
    def is_spent(self) -> bool:
        """Whether more steps are of no use: the path has stalled, or has only rounding left."""
        left = self._remaining
        is_stalled = len(left) > _STALL_STEPS and left[-1] > left[-1 - _STALL_STEPS] / 2
        return is_stalled or left[-1] < 1e-40 or self.steps >= _MOST_STEPS

    def _evaluate(self) -> None:
        self.z = self.form.operator.apply(self.x) + self.form.rows.offset
        self.value, self.gradient = self.form.quadratic.linearised(self.x)

    def _measure(self) -> None:
        form, units = self.form, self.units
        self.y = join([part.duals for part in self.parts])
        self.primal = self.z + join([part.row_slacks() for part in self.parts])
        self.dual = self.gradient + form.operator.adjoint(self.y)
        self.dual[form.fixed] = 0.0
        self.gap = sum(float(part.s @ part.y) for part in self.parts)
        self.mu = (self.gap + self.kappa) / (self.degree + 1)
        self.objective = self.value + form.quadratic.constant
        self.objective += sum(part.value(self.z[at]) for part, at in self._pieces)
        self.primal_error = _size(self.primal / units.rows)
        self.dual_error = _size(self.dual * units.columns)
        units.primal = max(_size((self.x - self.origin) / units.columns), 1e-3 * self.first_primal)
        units.dual = max(_size(self.y * units.rows), 1e-3 * self.first_dual)

    def allowed(self, share: float) -> tuple[Array, Array]:
        """The errors that a solve may leave in the columns and the rows, as 2-norms."""
        units, root = self.units, np.sqrt(len(self.x))
        progress = min(
            self.gap / (self.degree + 1) / (units.primal * units.dual), self._remaining[-1]
        )
        dual = share * max(self.dual_error, progress * units.dual) + 1e-15 * units.dual
        primal = share * max(self.primal_error, progress * units.primal) + 1e-15 * units.primal
        return root * dual / units.columns, root * primal * units.rows

    def step(self) -> None:
        scalings = [part.linearise() for part in self.parts]
        self._allowed = self.allowed(1e-2)
        while (direction := self._newton(scalings)) is None:
            self.strength *= 10
            if self.strength > 1e-3:
                raise np.linalg.LinAlgError("no regularisation makes the factors stable")
        self.longest = direction.longest
        share = self.longest * (
            0.995 - 0.1 * max(1 - self.longest, self.sigma) if self.degree else 1.0
        )
        for _ in range(30):
            length = share / (1 + share * direction.tau)
            if all(
                p.trusts(length, dy) for p, (_, dy) in zip(self.parts, direction.pairs, strict=True)
            ):
                return self._advance(direction, share)
            share *= 0.6
        raise np.linalg.LinAlgError("the step leaves the graph of a function")

    def _newton(self, scalings: list[tuple[Array, Array]]) -> Direction | None:
        """The predictor and the corrector, or None if the factors are unstable."""
        system = self.system
        try:
            system.factor(scalings, self.units.rates, self.strength)
        except np.linalg.LinAlgError:
            return None
        search = Search(self, self._allowed)
        rough = search.corrected()
        direction, self.error = search.refined(rough)
        if not self.error < 100 and system.instability(rough.solved.b, self._allowed) > 100:
            if self.strength < 1e-5 or not self.error < np.inf:
                return None
        elif self.error > 1:
            self.strength = max(self.strength / 3, 1e-10)
        self.is_hard = direction is not rough or (self.is_hard and self.error > 0.01)
        self.sigma = search.sigma
        return direction

    def _advance(self, direction: Direction, share: float) -> None:
        tau = 1 + share * direction.tau
        self.direction, self.length = direction, share / tau
        self.kappa = (
            self.kappa + share * (direction.kappa - (1 + direction.tau) * self.kappa)
        ) / tau
        for (part, at), (ds, dy) in zip(self._pieces, direction.pairs, strict=True):
            part.advance(self.length, ds, dy, direction.y[at])
        self.steps += 1
        self._remaining.append(self._remaining[-1] * max(1 - share * (1 - self.sigma), 1e-3))
        move = self.length * direction.x
        self.x = self.x + move
        if _size(move / self.units.columns) > 1e-5 * _size(self.x / self.units.columns):
            self._evaluate()
        else:  # fresh sums would bring fresh rounding, which far from zero exceeds the slacks
            self.z = self.z + self.form.operator.apply(move)
            bend = self.form.quadratic.hessian_product(move)
            self.value += float(move @ (self.gradient + bend / 2))
            self.gradient = self.gradient + bend
        self._measure()


def _size(values: Array) -> float:
    return float(np.sqrt(values @ values / max(len(values), 1))) + TINY
