"""The stopping test, which alone can make a status `optimal`.

Take a point x, and for each nonsmooth block a pair (z, y) with y a subgradient at z. Convexity
gives, for every feasible u,

    objective(u) >= objective(x) - mismatch + <r, u - x> + sum(mu * (u - x)^2) / 2,

where r is the gradient of the Lagrangian and `mismatch` sums the Fenchel-Young gaps of the pairs.
Where strong convexity or bounds keep the last two terms finite, that is a proof. Elsewhere the
distance to the optimum is estimated from the size of x and from the least curvature seen.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array, clip
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.losses import Form
from cvxsliding.model.model import Model
from cvxsliding.solvers.flatness import Valleys

# An objective this small against its value at x = 0 is zero, and has no relative error to test.
NEGLIGIBLE = 1e-12
ROUNDING = 16 * EPSILON
# Constraints are held to this share of the tolerance.
FEASIBILITY_SHARE = 0.1
# Where a proof is on its way, an estimate must be this much better to be taken instead.
_ESTIMATE_BESIDE_PROOF = 100.0
_CALLS_BETWEEN_MEASURES = 10


@dataclass
class Evidence:
    """A point, the pairs of the stacked blocks, and what the rest of the objective adds."""

    x: Array
    z: Array
    y: Array
    other_value: float
    other_subgradient: Array
    curvature: float
    """The least curvature to reckon with, in the test's metric."""
    other_mismatch: float = 0.0
    negligible: float = 0.0
    """A further level below which the objective counts as zero."""
    still_to_fall: float = 0.0
    """What the last step shows of the error, where rounding may hide the residual."""


@dataclass(frozen=True)
class Verdict:
    objective: float
    gap: float | None
    primal_residual: float
    dual_residual: float
    shortfall: float
    """The worst of the errors, each over what is allowed of it. The test passes at 1."""
    allowed: float
    is_proven: bool
    curvature: float


class StoppingTest:
    def __init__(
        self, model: Model, blocks: Blocks, metric: Array, tol: float, minds_valleys: bool = True
    ) -> None:
        self.minds_valleys = minds_valleys
        self.model, self.blocks, self.metric, self.tol = model, blocks, metric, tol
        f = model.f
        self._lower, self._upper = model.chi.ranges()
        self._convexity = f.strong_convexity
        is_boxed = np.isfinite(self._lower) & np.isfinite(self._upper)
        self._can_prove = bool(((self._convexity > 0) | is_boxed).all())
        everything = [loss.block for loss in f.losses] + model.nonsmooth
        self._reference = f.ridge @ f.centre**2 / 2 + sum(
            block.function.reference(block.offset) for block in everything if block.offset.any()
        )
        self._form_diagonal = sum(
            (loss.diagonal() for loss in f.losses if isinstance(loss, Form)), np.zeros(model.size)
        )
        self._floor = f.constant + sum(block.function.floor() for block in everything)
        self._floor += f.cost @ f.centre - self._best_gain(f.cost, f.centre, f.ridge)
        self._calls = 0

    @cached_property
    def _valleys(self) -> Valleys:
        return Valleys(self.model, self.metric, self._lower, self._upper)

    def _best_gain(self, slope: Array, x: Array, convexity: Array) -> float:
        """How far a separable quadratic model around x can fall within the bounds."""
        move = np.where(slope == 0, 0.0, -slope / convexity)
        move = clip(move, self._lower - x, self._upper - x)
        return -float(move @ (slope + convexity * move / 2)) if np.isfinite(move).all() else np.inf

    def _measure(self, evidence: Evidence) -> None:
        """The sizes of the summands, which set what counts as violation and as rounding."""
        f, x, squares = self.model.f, evidence.x, self.blocks.operator.squares
        offset = np.abs(self.blocks.offset)
        self._image_sizes = self._violation_sizes = np.sqrt(squares.apply(x * x)) + offset
        if self.blocks.has_constraints:
            # A row whose own variables all vanish is measured against the others.
            floors = 1e-6 * (self.metric @ (x * x)) / (len(x) * self.metric)
            self._violation_sizes = np.sqrt(squares.apply(x * x + floors)) + offset
        summands = np.sqrt(squares.adjoint(evidence.y**2)) + np.abs(f.cost)
        summands += np.sqrt(f.diagonal * (f.diagonal @ (x * x) + self._reference))
        self._residual_noise = ROUNDING * (summands + np.abs(evidence.other_subgradient))

    def judge(self, evidence: Evidence, fresh: bool = False) -> Verdict:
        fresh = fresh or self._calls % _CALLS_BETWEEN_MEASURES == 0
        self._calls += 1
        if fresh:
            self._measure(evidence)
        verdict = self._judge(evidence)
        return self.judge(evidence, fresh=True) if verdict.shortfall <= 1 and not fresh else verdict

    def _judge(self, evidence: Evidence) -> Verdict:
        x, z, y, f = evidence.x, evidence.z, evidence.y, self.model.f
        objective, residual = evidence.other_value, evidence.other_subgradient
        mismatch = unsigned_mismatch = evidence.other_mismatch
        # A prox that searches for a multiplier is not taken on trust.
        violation = self.model.chi.violation(x) if self.blocks is self.model.h else 0.0
        if self.blocks:
            image = self.blocks.image(x)
            residual = residual + self.blocks.operator.adjoint(y)
            work = y * (image - z)
        for function, rows in self.blocks:
            gaps = -function.group_sums(work[rows])
            if function.is_constraint:
                own = function.violation(image[rows], self._violation_sizes[rows])
                violation = max(violation, float(own.max()))
            else:
                values = function.values(image[rows])
                objective += values.sum()
                gaps += values - function.values(z[rows])
            mismatch += np.maximum(gaps, 0.0).sum()
            unsigned_mismatch += np.abs(gaps).sum()

        noise = np.abs(f.cost) @ np.abs(x) + np.abs(y) @ self._image_sizes + abs(f.constant)
        noise = ROUNDING * (noise + self._form_diagonal @ (x * x) + abs(objective))
        # A large constant in the objective must not excuse a poor point.
        scale = min(abs(objective), max(abs(objective - f.constant), 1e-3 * abs(objective)))
        allowed = self.tol * scale + 4 * noise
        negligible = max(NEGLIGIBLE * self._reference, evidence.negligible)
        if abs(objective) <= negligible:
            allowed = max(allowed, negligible)

        excess = np.maximum(np.abs(residual) - self._residual_noise, 0.0)
        steepness = np.sqrt(excess @ (excess / self.metric))
        radius = np.sqrt(self.metric @ (x * x) + scale)
        estimate = unsigned_mismatch + steepness * max(radius, steepness / evidence.curvature)
        estimate = max(estimate, evidence.still_to_fall)
        # An infeasible point may lie below the optimum, by about its violation times the duals.
        undershoot = unsigned_mismatch - mismatch
        bound = max(objective - self._floor, 0.0)
        if self._can_prove:
            gain = self._best_gain(residual, x, self._convexity)
            bound = min(bound, mismatch + max(gain, 0.0))
            estimate *= _ESTIMATE_BESIDE_PROOF if unsigned_mismatch <= allowed else 1.0
        bound += undershoot + noise
        if self.minds_valleys and estimate <= allowed < bound:
            headroom = objective - self._floor if self._floor > -np.inf else scale
            estimate = max(estimate, self._valleys.gain(np.abs(residual), headroom))
        is_proven = bool(bound <= allowed)
        error = min(bound, estimate)
        shortfall = max(error / (allowed + TINY), violation / (FEASIBILITY_SHARE * self.tol))
        has_gap = (self._can_prove or is_proven) and violation <= 1e-12 and bound < np.inf
        return Verdict(
            objective=float(objective),
            gap=float(bound) if has_gap else None,
            primal_residual=violation,
            dual_residual=float(steepness / (radius + TINY)),
            shortfall=float(shortfall) if np.isfinite(objective + estimate) else np.inf,
            allowed=float(allowed),
            is_proven=is_proven,
            curvature=evidence.curvature,
        )
