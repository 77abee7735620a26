"""Predictor-corrector steps on the homogeneous model of Andersen and Ye.

The homogeneous model scales the whole point by an unknown tau. Dividing by tau after every step
leaves an ordinary infeasible Newton step, whose target and length the change of tau adjusts. So
nothing here depends on where the origin lies, and a model without a solution diverges along its
certificate.
"""

from contextlib import suppress

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.solvers.ipm.direction import Direction, Search
from cvxsliding.solvers.ipm.equilibration import balanced, by_forces
from cvxsliding.solvers.ipm.form import ConicForm
from cvxsliding.solvers.ipm.kkt_system import KKTSystem
from cvxsliding.solvers.ipm.start import StartingPoint

# Of the regularisation. Its square is the rounding that a pivot must outweigh.
_FIRST_STRENGTH, _LEAST_STRENGTH, _MOST_STRENGTH = 1e-7, 1e-10, 1e-3
# A solve may leave this share of the residuals as its own error, and has failed if it leaves all.
_SOLVE_ERROR = 1e-2
# Only an unrefined solve that errs by this many times as much would mislead the predictor.
_ROUGH = 10
# A solve that errs by this much after refinement is held back by the regularisation.
_HINDERED = 3
# Duals that have grown this much are a certificate, whose weak entries are only noise.
_DIVERGED = 1e6
# An objective this small against the products of x and y is taken for zero.
_ZERO = 1e-6
# The sizes of x and y count as no less than this share of those at the start.
_LEAST_SIZE = 1e-3
# A step this small against x updates the residuals, rather than computing them afresh.
_SMALL_MOVE = 1e-5
# A change of tau below this shows no sign of divergence.
_SLOW = 0.6
_BENT_STEPS = 2
# After one below this, tau stays as it is for some steps.
_STILL, _STEADY_STEPS = 0.03, 2
_MOST_STEPS = 200
# Over this many steps, the homogeneous residuals must at least halve. The more inequalities there
# are, the shorter sound steps can be, so they may take the cube root of that number instead.
_STALL_STEPS = 10


class Path:
    def __init__(
        self,
        form: ConicForm,
        system: KKTSystem,
        x: Array,
        corrections: int = 0,
        rival: Array | None = None,
    ) -> None:
        self.form, self.system, self.parts, self.corrections = form, system, form.parts, corrections
        self.units = units = balanced(form)
        self.origin = self.x = StartingPoint(form, system, units, x, rival).x
        self.degree = sum(part.degree for part in self.parts)
        self.is_linear = form.quadratic.is_linear and len(self.parts) == 1 and self.degree > 0
        self.is_linear &= not form.intervals.is_soft
        self.kappa = units.primal * units.dual
        self.first_extent, self.first_force = units.primal, units.dual
        self._steady_steps, self._is_hindered = 0, False
        self._is_rough = system.matrix.repays_inexact_gram
        self.strength, self.needs_refining = _FIRST_STRENGTH, False
        self.tilt, self.steps, self._remaining = np.zeros(form.size), 0, [1.0]
        self._evaluate()
        self._measure(units.primal, units.dual)
        self.first_objective = self.objective

    @property
    def is_spent(self) -> bool:
        """Whether more steps are of no use: the path has stalled, or has only rounding left."""
        left = self._remaining
        share = 0.5 ** min(_STALL_STEPS / np.cbrt(self.degree + 1), 1.0)
        is_stalled = len(left) > _STALL_STEPS and left[-1] > share * left[-1 - _STALL_STEPS]
        return is_stalled or left[-1] < 1e-40 or self.steps >= _MOST_STEPS

    @property
    def is_steady(self) -> bool:
        """Whether tau has all but stopped changing, so that a step can spare the solve for it."""
        return self._steady_steps > 0

    @property
    def has_diverged(self) -> bool:
        return self.force > _DIVERGED * self.first_force

    @property
    def rates(self) -> tuple[Array, Array]:
        """For the regularisation. Once that has hindered a solve, each column has its own."""
        if self._is_hindered and not self.has_diverged:
            return by_forces(self.form, self.units, self.gradient, self.y).rates
        return self.units.rates

    @property
    def scale(self) -> float:
        """What the error of the objective is relative to."""
        return max(abs(self.objective), _ZERO * self.extent * self.force)

    @property
    def is_objective_zero(self) -> bool:
        return abs(self.objective) < self.scale

    def _evaluate(self) -> None:
        self.z = self.form.operator.apply(self.x) + self.form.rows.offset
        self.value, self.gradient = self.form.quadratic.linearised(self.x)

    def _measure(self, primal_move: float, dual_move: float) -> None:
        """The residuals and the sizes, given those of the last moves."""
        form, units = self.form, self.units
        self.y = join([part.duals for part in self.parts])
        self.primal = self.z + join([part.row_slacks() for part in self.parts])
        self.earlier_tilt, self.tilt = self.tilt, form.operator.adjoint(self.y)
        self.dual = self.gradient + self.tilt
        self.dual[form.fixed] = 0.0
        self.gap = sum(float(part.s @ part.y) for part in self.parts)
        self.mu = (self.gap + self.kappa) / (self.degree + 1)
        self.objective = self.value + form.quadratic.constant
        self.objective += sum(part.value(self.z[at]) for part, at in form.pieces)

        travelled, force = _size((self.x - self.origin) / units.columns), _size(self.y * units.rows)
        self.extent = max(travelled, _LEAST_SIZE * self.first_extent)
        self.force = max(force, _LEAST_SIZE * self.first_force)
        # From a distant start, the way travelled says nothing of how finely x matters.
        units.dual = max(force, dual_move, _LEAST_SIZE**2 * units.dual)
        reach = (abs(self.objective) + self.gap) / units.dual
        units.primal = min(self.extent, max(reach, primal_move, _LEAST_SIZE * units.primal))
        # A row that is 1e20 from binding has a residual of 1e4, which means nothing.
        forces = self.force / units.rows
        distances = join([part.leeway(self.z[at], forces[at]) for part, at in form.pieces])
        self._row_units = units.rows + distances / self.extent
        self.primal_error = _size(self.primal / self._row_units)
        self.dual_error = _size(self.dual * units.columns)

    def allowed(self, share: float) -> tuple[Array, Array]:
        """The errors that a solve may leave in the columns and the rows, as 2-norms."""
        units, root = self.units, np.sqrt(len(self.x))
        progress = min(self.mu / (units.primal * units.dual), self._remaining[-1])
        dual = share * max(self.dual_error, progress * units.dual) + ROUNDING * units.dual
        primal = share * max(self.primal_error, progress * units.primal) + ROUNDING * units.primal
        return root * dual / units.columns, root * primal * self._row_units

    def step(self) -> None:
        direction = self._stable_direction()
        # A step that is short, or aims little lower, would gain less than it loses in centrality.
        caution = 0.005 + 0.1 * max(1 - direction.longest, direction.sigma) if self.degree else 0.0
        share = direction.longest * (1 - caution)
        for _ in range(30):
            length = share / (1 + share * direction.tau)
            pairs = zip(self.parts, direction.pairs, strict=True)
            if all(part.trusts(length, dy) for part, (_, dy) in pairs):
                return self._advance(direction, share)
            share *= 0.6
            # Scaling the whole point gains nothing where a function bends away from the step.
            self._steady_steps = _BENT_STEPS + 1
        raise np.linalg.LinAlgError("the step leaves the graph of a function")

    def _stable_direction(self) -> Direction:
        """The regularisation rises while that cures unstable factors, and falls if it hinders."""
        scalings, allowed = (
            [part.update_scaling() for part in self.parts],
            self.allowed(_SOLVE_ERROR),
        )
        best, strength, rates = None, self.strength, self.rates
        if self._is_rough and (rough := self._rough_direction(scalings, allowed)):
            return rough
        while strength <= _MOST_STRENGTH:
            try:
                self.system.factor(scalings, rates, strength)
            except np.linalg.LinAlgError:
                strength *= 10
                continue
            direction = Search(self, allowed).best()
            if best and not direction.error < best.error / 3:
                break
            if direction.error < np.inf:
                best, self.strength = direction, strength
            if direction.error <= 1:
                break
            failure = 1 / _SOLVE_ERROR
            if direction.error < failure or self.system.instability(direction.b, allowed) < failure:
                self.strength = max(strength / 3, _LEAST_STRENGTH)
                break
            strength *= 10
        if best is None:
            raise np.linalg.LinAlgError("no regularisation makes the factors stable")
        self._is_hindered |= best.error > _HINDERED
        self.needs_refining = best.first_error > _ROUGH
        return best

    def _rough_direction(
        self, scalings: list[tuple[Array, Array]], allowed: tuple[Array, Array]
    ) -> Direction | None:
        """From rough Gram matrices, which serve while their solves mislead no predictor."""
        self._is_rough = False
        with suppress(np.linalg.LinAlgError):
            self.system.factor(scalings, self.rates, self.strength, is_rough=True)
            direction = Search(self, allowed).best()
            if direction.error <= 1:
                self._is_rough = direction.first_error <= _ROUGH
                return direction
        return None

    def _lengths(self, direction: Direction, share: float) -> tuple[float, float]:
        """In a linear program that is not diverging, the side that is not blocked goes further."""
        if not self.is_linear or abs(direction.tau) > _SLOW or direction.longest == 1:
            return self.length, self.length
        (ds, dy), part, most = direction.pairs[0], self.parts[0], 1 / (1 + direction.tau)
        crowdings = -(ds / part.s).min(), -(dy / part.y).min()
        primal, dual = (share / direction.longest / max(one, 1 / most) for one in crowdings)
        return max(primal, self.length), max(dual, self.length)

    def _advance(self, direction: Direction, share: float) -> None:
        """By a share of the step of the homogeneous model."""
        units, tau = self.units, 1 + share * direction.tau
        self.direction, self.length, self.steps = direction, share / tau, self.steps + 1
        self.kappa += share * (direction.kappa - (1 + direction.tau) * self.kappa)
        self.kappa /= tau
        if self.is_steady:
            self._steady_steps -= 1
        elif abs(direction.tau) < _STILL:
            self._steady_steps = _STEADY_STEPS
        self._remaining.append(self._remaining[-1] * max(1 - share * (1 - direction.sigma), 1e-3))
        primal, dual = self._lengths(direction, share)
        for (part, at), (ds, dy) in zip(self.form.pieces, direction.pairs, strict=True):
            part.advance((primal, dual), ds, dy, direction.y[at])
        move = primal * direction.x
        self.x, moved = self.x + move, _size(move / units.columns)
        if moved > _SMALL_MOVE * _size(self.x / units.columns):
            self._evaluate()
        else:  # fresh sums would bring fresh rounding, which far from zero exceeds the slacks
            self.z = self.z + self.form.operator.apply(move)
            bend = self.form.quadratic.hessian_product(move)
            self.value += float(move @ (self.gradient + bend / 2))
            self.gradient = self.gradient + bend
        self._measure(moved, self.length * _size(direction.y * units.rows))


def _size(values: Array) -> float:
    return float(np.sqrt(values @ values / max(len(values), 1))) + TINY
