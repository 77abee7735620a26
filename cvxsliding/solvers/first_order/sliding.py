"""Restart-free gradient sliding, with its constants measured along the iterates.

It solves  min f(x) + h(Kx + c) + chi(x),  where f is smooth and its gradient is dear, and chi has a
prox. An outer iteration is an inexact accelerated proximal gradient step in a diagonal metric D:

    v     = x_low - grad f(x_low) / (L D)
    x_new ~ argmin_u  h(Ku + c) + chi(u) + L / 2 |u - v|_D^2          (the inner loop, in `inner/`)
    x_low = x_new + beta (x_new - x)

The inner loop "slides": it takes many cheap steps on h and chi for each gradient of f. The scheme
is Lan's gradient sliding, in the restart-free form of Wu, Xu and Zhang. Their schedules, which are
in `published/`, need the problem's constants. Here `step_rule.py` estimates L and beta instead, and
the inner loop starts from its last duals and ends by a relative test.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.model.domains import interior_start, losses_with_domain, with_local_curvature
from cvxsliding.model.model import Model
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.base import Context, DescentMethod, Start
from cvxsliding.solvers.first_order.inner.base import ProxProblem
from cvxsliding.solvers.first_order.step_rule import SmoothPoint, StepRule
from cvxsliding.solvers.proposals import Candidate, ResidualEstimate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator
from cvxsliding.solvers.routing.inner_loops import inner_loop

# Between these counts, one inner loop may cost this fraction of the whole Newton finish.
_FEWEST_INNER_STEPS, _MOST_INNER_STEPS = 3, 200
_INNER_WORK_FRACTION = 0.02
# A local metric is replaced once its logarithm has changed by this as a root mean square,
_MOST_MEAN_CHANGE = 0.5
# or has risen by this anywhere.
_MOST_RISE = 2.0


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
        y = join([start.duals.get(block, np.zeros(len(block.offset))) for block in model.h.blocks])
        self._slider = _Slider(model, y, self._finish_work, self.tol)
        self._iteration_work = 100 * CALL_WORK + 25 * (model.size + model.h.size)
        self._iteration_work += 3 * model.h.operator.work + model.chi.work
        self._gradient_work_before = model.f.tally.work

    @property
    def work(self) -> float:
        return self._work + self.model.f.tally.work - self._gradient_work_before

    def candidates(self) -> Iterator[Candidate]:
        x = interior_start(self.model, self.start.x, self._slider.inner.metric)
        if x is None:
            return self._outer_loop(self.start.x, is_interior=False)
        return self._in_local_metrics(x) if losses_with_domain(self.model) else self._outer_loop(x)

    def _outer_loop(self, x: Array, is_interior: bool = True) -> Iterator[Candidate]:
        """Yield a candidate for each step that is accepted, in one fixed metric."""
        slider, inner = self._slider, self._slider.inner
        current = low = SmoothPoint(x, *self.model.f.evaluate(x)[0])
        if not (is_interior and np.isfinite(current.value)):
            unknown = ResidualEstimate(np.inf, np.inf, np.inf, np.inf)
            yield Candidate(x, lambda: ({}, np.zeros(self.model.size)), unknown, "sliding")
            return
        rule = StepRule(self.model, inner.metric)
        while True:
            self.meter.check_time()
            step = 1 / (rule.lipschitz * inner.metric)
            v = low.x - step * low.gradient
            x_new, shifted = slider.prox(v, low.x, rule, self.meter.count_inner_steps)
            self._work += inner.steps * inner.step_work + self._iteration_work
            new, next_low = self._evaluate(x_new, current.x, rule.beta)
            # A longer step would make an inner problem that is already too hard still harder.
            if rule.try_step(current, low, new, may_lengthen=inner.steps < slider.most_steps):
                yield self._candidate(new, shifted, step, rule.assumed_convexity)
                low = next_low or new.extrapolated(current, rule.beta)
                current = new

    def _evaluate(
        self, x_new: Array, x: Array, beta: float
    ) -> tuple[SmoothPoint, SmoothPoint | None]:
        """Return f at x_new, and at the next x_low unless its gradient can be extrapolated.

        One pass over the data serves both points, so this x_low uses the beta of the step before.
        """
        f = self.model.f
        if f.is_quadratic:
            return SmoothPoint(x_new, *f.evaluate(x_new)[0]), None
        x_low = x_new + beta * (x_new - x)
        at_new, at_low = f.evaluate(x_new, x_low)
        new, low = SmoothPoint(x_new, *at_new), SmoothPoint(x_low, *at_low)
        return new, low if np.isfinite(low.value) else new

    def _in_local_metrics(self, x: Array) -> Iterator[Candidate]:
        """Run the outer loop anew whenever the curvature of f has left its metric behind.

        A logarithm's curvature may change by decades on the way, and not alike for all variables.
        """
        view = with_local_curvature(self.model, x)
        while True:
            self._slider = _Slider(view, self._slider.inner.y, self._finish_work, self.tol)
            metric = view.scales.metric
            next_check = 2.0
            for count, candidate in enumerate(self._outer_loop(x), 1):
                yield candidate
                if count >= next_check:
                    next_check = 1.5 * count
                    x = candidate.x
                    view = with_local_curvature(self.model, x)
                    change = np.log(view.scales.metric / metric)
                    if np.mean(change**2) > _MOST_MEAN_CHANGE**2 or change.max() > _MOST_RISE:
                        break
            else:
                return

    def _candidate(
        self, new: SmoothPoint, shifted: Array, step: Array, convexity: float
    ) -> Candidate:
        """Return the candidate at x = prox(shifted), where chi's slope is (shifted - x) / step."""
        x, inner = new.x, self._slider.inner
        value = new.value + self.model.chi.value(x)
        subgradient = new.gradient + (shifted - x) / step
        point = PrimalDualPoint(
            x, inner.z, inner.y, value, subgradient, convexity, products=inner.products
        )
        duals = partial(self.model.duals, inner.y, shifted, step)
        return Candidate(x, duals, self._slider.estimator.estimate(point), "sliding")


class _Slider:
    """The inner loop for one metric, with its limit on steps and its estimator of residuals."""

    def __init__(self, model: Model, y: Array, finish_work: float, tol: float) -> None:
        self.inner = inner_loop(model, y, sliding_metric)
        self.estimator = ResidualEstimator(model, model.h, self.inner.metric, tol)
        affordable = _INNER_WORK_FRACTION * finish_work / self.inner.step_work
        self.most_steps = int(min(max(affordable, _FEWEST_INNER_STEPS), _MOST_INNER_STEPS))
        self._can_resume = False

    def prox(
        self, v: Array, x_low: Array, rule: StepRule, on_steps: Callable[[int], None]
    ) -> tuple[Array, Array]:
        """Return the inexact prox of h + chi at v, and the point whose prox of chi it is."""
        # When f is a plain ridge, the inner problem is the whole problem and never changes.
        resume = self._can_resume and rule.is_exact_model
        self._can_resume = bool(np.isfinite(v[0]))
        problem = ProxProblem(v, rule.lipschitz, x_low, self.most_steps, on_steps, resume)
        return self.inner.solve(problem)


def sliding_metric(model: Model) -> Array:
    """Return D: the diagonal of f's Hessian, filled in from the model's scales where f is flat."""
    diagonal = model.f.diagonal
    if not diagonal.all():
        diagonal = np.where(diagonal > 0, diagonal, 0.1 * model.scales.metric)
    return model.chi.compatible(diagonal)
