"""A cheap forecast of the judge's verdict, from what a method has at hand. It grants nothing."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array
from cvxsliding.judge.dual_bound import separable_gains
from cvxsliding.judge.tolerances import MOST_CONSTANT_EXCUSE, ROUNDING, ZERO, Tolerances
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.model import Model
from cvxsliding.precision import RESOLUTION
from cvxsliding.solvers.proposals import ResidualEstimate

# Where a proof is on its way, an estimate must be this much better to be taken instead.
_ESTIMATE_BESIDE_PROOF = 100.0
# How far off the optimum may be, in moves that would change the objective by its own value.
_FARTHEST = 300.0
_CALLS_BETWEEN_MEASURES = 10


@dataclass
class PrimalDualPoint:
    """A point, a pair (z, y) for the stacked blocks, and what the rest of the objective adds."""

    x: Array
    z: Array
    y: Array
    other_value: float
    other_subgradient: Array
    curvature: float
    """The least curvature to reckon with, in the gauge's metric."""
    other_complementarity: float = 0.0
    products: tuple[Array, Array] | None = None
    """The blocks' image of x and their adjoint of y, if the method has just computed them."""


@dataclass
class _Errors:
    objective: float
    residual: Array
    mismatch: float
    violation: float = 0.0


class ResidualEstimator:
    def __init__(self, model: Model, blocks: Blocks, metric: Array, tol: float) -> None:
        self.model, self.blocks, self.metric = model, blocks, metric
        self.tolerances = Tolerances(tol)
        f, chi = model.f, model.chi
        self._lower, self._upper = chi.ranges()
        is_boxed = np.isfinite(self._lower) & np.isfinite(self._upper)
        self._can_prove = bool(((f.strong_convexity > 0) | is_boxed).all())
        everything = [loss.block for loss in f.losses] + model.nonsmooth
        self._has_duals = chi.has_lower or chi.has_upper
        self._has_duals |= any(block.function.is_constraint for block in everything)
        self._precision = max([EPSILON, *(block.operator.precision for block in everything)])
        self._floor = f.constant + sum(block.function.floor() for block in everything)
        if f.cost.any():
            self._floor += f.cost @ f.centre - self._gain(f.cost, f.centre, f.ridge)
        self._calls = 0

    def estimate(self, evidence: PrimalDualPoint, fresh: bool = False) -> ResidualEstimate:
        """Sizes change slowly, so they are measured afresh only now and then, and before a pass."""
        fresh = fresh or self._calls % _CALLS_BETWEEN_MEASURES == 0
        self._calls += 1
        if fresh:
            self._measure(evidence)
        estimate = self._weigh(evidence, self._errors(evidence))
        return (
            self.estimate(evidence, fresh=True)
            if estimate.kkt_error <= 1 and not fresh
            else estimate
        )

    def _gain(self, slope: Array, x: Array, convexity: Array) -> float:
        return float(separable_gains(slope, convexity, self._lower - x, self._upper - x).sum())

    def _measure(self, evidence: PrimalDualPoint) -> None:
        """The sizes of the summands, which set what counts as violation, as zero and as noise."""
        f, x, squares = self.model.f, evidence.x, self.blocks.operator.squares
        offset = np.abs(self.blocks.offset)
        sizes = self._violation_sizes = np.sqrt(squares.apply(x * x))
        if self.blocks.has_constraints:
            # A row whose own variables all vanish is measured against the others.
            floors = 1e-6 * (self.metric @ (x * x)) / (len(x) * self.metric)
            self._violation_sizes = np.sqrt(squares.apply(x * x + floors)) + offset
        self._stored = float(f.diagonal @ (x * x))
        self._first_order = float(np.abs(f.cost) @ np.abs(x) + np.abs(evidence.y) @ sizes)
        self._first_order += abs(self.model.chi.value(x))
        self._summands = np.sqrt(squares.adjoint(evidence.y**2)) + np.abs(f.cost)
        noise = self._summands + np.sqrt(f.diagonal * self._stored / len(x))
        self._residual_noise = 4 * self._precision * noise

    def _errors(self, evidence: PrimalDualPoint) -> _Errors:
        x, z, y, blocks = evidence.x, evidence.z, evidence.y, self.blocks
        errors = _Errors(
            evidence.other_value, evidence.other_subgradient, evidence.other_complementarity
        )
        if blocks is self.model.h:  # a prox that searches for a multiplier may miss it
            errors.violation = self.model.chi.violation(x)
        if not blocks:
            return errors
        image, pull = evidence.products or (blocks.image(x), blocks.operator.adjoint(y))
        errors.residual = errors.residual + pull
        work = y * (image - z)
        for function, rows in blocks:
            gaps = -function.group_sums(work[rows])
            if function.is_constraint:
                own = function.violation(image[rows], self._violation_sizes[rows])
                errors.violation = max(errors.violation, float(own.max()))
            else:
                values = function.values(image[rows])
                errors.objective += values.sum()
                gaps += values - function.values(z[rows])
            errors.mismatch += np.abs(gaps).sum()
        return errors

    def _weigh(self, evidence: PrimalDualPoint, errors: _Errors) -> ResidualEstimate:
        x, objective, tolerances = evidence.x, float(errors.objective), self.tolerances
        height = max(objective - self._floor, 0.0)
        scale = min(abs(objective), max(height, abs(objective) / MOST_CONSTANT_EXCUSE))
        first_order = self._first_order + np.sqrt(min(height, abs(objective)) * self._stored)
        noise = ROUNDING * (first_order + abs(objective) + abs(self.model.f.constant))
        is_zero = abs(objective) <= ZERO * first_order
        allowed = (ZERO * first_order if is_zero else tolerances.gap * scale) + noise

        excess = np.maximum(np.abs(errors.residual) - self._residual_noise, 0.0)
        steepness = np.sqrt(excess @ (excess / self.metric))
        radius = np.sqrt(min(self.metric @ (x * x), _FARTHEST**2 * scale) + scale)
        guess = errors.mismatch + steepness * max(radius, steepness / evidence.curvature)
        bound = np.inf if errors.violation > RESOLUTION else height
        if self._can_prove:
            gain = self._gain(errors.residual, x, self.model.f.strong_convexity)
            bound = min(bound, errors.mismatch + max(gain, 0.0))
            guess *= _ESTIMATE_BESIDE_PROOF if errors.mismatch <= allowed else 1.0
        kkt_errors = [min(bound, guess) / (allowed + TINY)]
        kkt_errors.append(errors.violation / tolerances.primal)
        if self._has_duals and not is_zero:
            forces = self._summands + np.sqrt(self.metric * scale / len(x))
            kkt_errors.append((excess / (forces + TINY)).max() / tolerances.dual)
        has_gap = (self._can_prove or bound <= allowed) and errors.violation <= RESOLUTION
        return ResidualEstimate(
            objective,
            errors.violation,
            float(steepness / (radius + TINY)),
            float(max(kkt_errors)) if np.isfinite(objective + guess) else np.inf,
            float(bound + noise) if has_gap and bound < np.inf else None,
        )
