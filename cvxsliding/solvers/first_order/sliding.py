"""The default outer loop: restart-free sliding, with constants measured along the iterates."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.model.domains import interior_start, losses_with_domain, with_local_curvature
from cvxsliding.model.model import Model
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.base import Context, DescentMethod, Start
from cvxsliding.solvers.first_order.acceleration import LIPSCHITZ_DECAY, LIPSCHITZ_GROWTH
from cvxsliding.solvers.proposals import Candidate, ResidualEstimate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator
from cvxsliding.solvers.routing.inner_loops import inner_loop

_FEWEST_INNER_STEPS, _MOST_INNER_STEPS = 3, 200
# Between those, one inner loop may cost this share of the whole Newton finish.
_INNER_SHARE = 0.02
_LEAST_STIFFNESS = 1e-8
# A local metric is replaced once its logarithm has moved by the first as a root mean square,
# or risen by the second anywhere.
_MOST_DRIFT, _MOST_RISE = 0.5, 2.0


def sliding_metric(model: Model) -> Array:
    """The diagonal of f's Hessian, and the natural metric where f is flat."""
    diagonal = model.f.diagonal
    if not diagonal.all():
        diagonal = np.where(diagonal > 0, diagonal, 0.1 * model.scales.metric)
    return model.chi.compatible(diagonal)


class AdaptiveSliding(DescentMethod):
    """Each outer iteration spends one gradient of a quadratic f, and two of any other."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        return True

    def __init__(
        self, model: Model, start: Start, context: Context, finish_work: float | None = None
    ) -> None:
        """`finish_work` is the cost of the Newton finish, if that is not the planner's."""
        super().__init__(model, start, context)
        self._finish_work = finish_work or context.planner(model).least_work
        duals = start.duals
        y = join([duals.get(block, np.zeros(len(block.offset))) for block in model.h.blocks])
        self._prepare(model, y)
        self._iteration_work = 100 * CALL_WORK + 25 * (model.size + model.h.size)
        self._iteration_work += 3 * model.h.operator.work + model.chi.work
        self._other_work = 0.0
        self._gradient_work_before = model.f.tally.work

    def _prepare(self, view: Model, y: Array) -> None:
        self.inner = inner_loop(view, y, sliding_metric)
        self.metric = self.inner.metric
        self.estimator = ResidualEstimator(view, view.h, self.metric, self.tol)
        affordable = _INNER_SHARE * self._finish_work / self.inner.step_work
        self.most_inner_steps = int(min(max(affordable, _FEWEST_INNER_STEPS), _MOST_INNER_STEPS))

    @property
    def work(self) -> float:
        return self._other_work + self.model.f.tally.work - self._gradient_work_before

    def candidates(self) -> Iterator[Candidate]:
        inside = interior_start(self.model, self.start.x, self.metric)
        if inside is None or not losses_with_domain(self.model):
            return self._from(inside)
        return self._in_local_metrics(inside)

    def _in_local_metrics(self, x: Array) -> Iterator[Candidate]:
        """A logarithm's curvature may change by decades on the way, and not alike for all."""
        view = with_local_curvature(self.model, x)
        while True:
            self._prepare(view, self.inner.y)
            before, review = view.scales.metric, 2.0
            for count, candidate in enumerate(self._from(x), 1):
                yield candidate
                if count >= review:
                    x, view, review = (
                        candidate.x,
                        with_local_curvature(self.model, candidate.x),
                        1.5 * count,
                    )
                    drift = np.log(view.scales.metric / before)
                    if np.mean(drift**2) > _MOST_DRIFT**2 or drift.max() > _MOST_RISE:
                        break
            else:
                return

    def _from(self, inside: Array | None) -> Iterator[Candidate]:
        f, metric, inner = self.model.f, self.metric, self.inner
        known = float((f.strong_convexity / metric).min())
        x = low = self.start.x if inside is None else inside
        value, gradient = f.evaluate(x)[0]
        if inside is None or not np.isfinite(value):
            unknown = ResidualEstimate(np.inf, np.inf, np.inf, np.inf)
            yield Candidate(x, lambda: ({}, np.zeros(self.model.size)), unknown, "sliding")
            return
        low_gradient = gradient
        stiffness, momentum, age, flattest = 1.0, 0.0, 0, np.inf
        previous_v = np.full(len(x), np.nan)
        while True:
            self.meter.check_time()
            step = 1 / (stiffness * metric)
            v = low - step * low_gradient
            # When f is a plain ridge, the inner problem is the whole problem and never changes.
            resume = known >= stiffness * (1 - 1e-9) and bool(np.isfinite(previous_v[0]))
            previous_v = v
            new, shifted = inner.solve(
                v, stiffness, low, self.most_inner_steps, self.meter.count_inner_steps, resume
            )
            self._other_work += inner.steps * inner.step_work + self._iteration_work
            advance = new - x
            ahead = [] if f.is_quadratic else [new + momentum * advance]
            (value, new_gradient), *at_ahead = f.evaluate(new, *ahead)

            move = new - low
            length = move @ (metric * move)
            is_measurable = not length <= 1e-24 * (new @ (metric * new))
            curvature = (
                (new_gradient - low_gradient) @ move / length if is_measurable else stiffness
            )
            if not np.isfinite(value):  # the step has left a domain
                curvature = np.inf if not np.isfinite(curvature) else max(curvature, 4 * stiffness)
            if not curvature <= LIPSCHITZ_GROWTH * stiffness and stiffness < 1e100:
                stiffness = curvature if curvature < 100 * stiffness else 100 * stiffness
                continue
            along = (new_gradient - gradient) @ advance / (advance @ (metric * advance) + TINY)
            flattest = min(flattest, along) if is_measurable and along > 0 else flattest
            assumed = max(
                min(flattest, stiffness), known, 1e-6 * stiffness if self.model.h else 1e-14
            )
            yield self._candidate(new, value, new_gradient, shifted, step, assumed)

            # Momentum that has carried the iterates uphill is damped, but never reset.
            age = age + 1 if move @ (metric * advance) >= 0 else age // 3
            root = np.sqrt(min(max(known, along / 2) / stiffness, 1.0))
            momentum = min((1 - root) / (1 + root), age / (age + 1.5))
            if f.is_quadratic:
                low = new + momentum * advance
                low_gradient = new_gradient + momentum * (new_gradient - gradient)
            elif np.isfinite(at_ahead[0][0]):
                low, low_gradient = ahead[0], at_ahead[0][1]
            else:
                low, low_gradient = new, new_gradient
            x, gradient = new, new_gradient
            if curvature > stiffness * (1 + 1e-9):
                stiffness *= LIPSCHITZ_GROWTH
            elif inner.steps < self.most_inner_steps:
                stiffness = max(LIPSCHITZ_DECAY * stiffness, curvature, _LEAST_STIFFNESS)

    def _candidate(
        self, x: Array, value: float, gradient: Array, shifted: Array, step: Array, curvature: float
    ) -> Candidate:
        model, y = self.model, self.inner.y
        subgradient = gradient + (shifted - x) / step
        evidence = PrimalDualPoint(
            x, self.inner.z, y, value + model.chi.value(x), subgradient, curvature
        )
        evidence.products = self.inner.products
        return Candidate(
            x, partial(model.duals, y, shifted, step), self.estimator.estimate(evidence), "sliding"
        )
