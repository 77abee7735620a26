"""The barrier method as a source of proposals."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.judge.tolerances import REDUCED
from cvxsliding.model.model import Duals, Model
from cvxsliding.solvers.auxiliary_models import recession_model
from cvxsliding.solvers.base import Context, Iteration, Method, Proposals, Start
from cvxsliding.solvers.ipm import certificates
from cvxsliding.solvers.ipm.costs import BarrierPlan, barrier_plan
from cvxsliding.solvers.ipm.kkt_system import KKTSystem
from cvxsliding.solvers.ipm.path import Path
from cvxsliding.solvers.ipm.polishing import Polisher
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import (
    Candidate,
    FarkasCertificate,
    Ray,
    ResidualEstimate,
    SearchStep,
)

# The last steps gain two digits each, so the judge is asked only with this much to spare.
_SPARE = 0.03
# Refusals of points with exact zeros and bounds, after which the interior point is offered too.
_PATIENCE = 2
# After this many refusals, a path goes on only while each step halves mu.
_MOST_REFUSALS = 8
# Rows that are missed by this share of the size of x are as good as met, and may be relaxed.
_NEARLY_FEASIBLE = 1e-6
_FEASIBLE = 1e-14
_RAY_TOL = 1e-7
_CLOSE = 1e-3


class Barrier(Method[Model]):
    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        return context.planner(model).barrier is not None

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        plan = context.planner(model).barrier
        assert plan
        self.plan = plan
        self.best: Candidate | None = None
        self.first_work = 0.0
        """That of the first path, and at least that of a typical one."""
        self._metric, self._conflicts = np.ones(self.model.size), 0
        self._feasible: Array | None = None
        self.lacks_interior = False
        """Whether the duals grew without bound on the way to a nearly optimal point."""
        self._has_come_close = False
        """Whether the judge has found a point nearly optimal, so that there is no ray."""

    def iterate(self) -> Iteration:
        """A path that fails is followed by one from its best point, in cones that suit that."""
        start = self.start.candidate
        x = self._within_bounds(np.zeros(self.model.size))
        is_feasible = start and not self.model.h.has_constraints
        work = self.meter.work
        yield from self._follow(self.plan, x, start.x if start and is_feasible else None)
        self.first_work = max(self.meter.work - work, self.plan.work)
        is_near = self.best is not None and self.best.estimate.primal_residual < _NEARLY_FEASIBLE
        if self._feasible is None and (self._conflicts or not is_near):
            yield from self._project(x)
        if not self._has_come_close:
            yield from self._rays(x)
        if self.best:
            x = self.best.x
        plan = barrier_plan(self.model, in_cones=True, near=x)
        if plan and self._conflicts and self._feasible is not None:
            # The judge has found no conflict, so the constraints cross only within its tolerance.
            plan.form.relax(x := self._feasible)
        yield from self._follow(plan, x)
        points = filter(None, (start, self.best))
        return self.start.after(min(points, key=lambda one: one.estimate.kkt_error, default=None))

    def _follow(self, plan: BarrierPlan | None, x: Array, rival: Array | None = None) -> Proposals:
        refusals, mu = 0, np.inf
        for path in _steps(plan, x, self.meter, rival):
            is_slow, mu = path.mu > mu / 2, path.mu
            self._metric = path.units.columns[: len(x)] ** -2
            plain = self._candidate(path, path.x, path.y)
            if self.best is None or plain.estimate.kkt_error < self.best.estimate.kkt_error:
                self.best = plain
                is_close = plain.estimate.kkt_error * _SPARE * self.tol <= _CLOSE
                self.lacks_interior |= is_close and path.force > path.first_force / _CLOSE
            if plain.estimate.kkt_error > 1:
                yield plain
                yield from self._certificates(path)
                continue
            # A point that has run off looks feasible against the way it has come.
            yield from certificates.conflicts(path)
            settling, refusals = Polisher(path), refusals + 1
            offers = 0
            for point in settling.points(_SPARE * self.tol * 10 ** (refusals - 1), refusals > 1):
                self.meter.newton_steps += settling.factorisations
                offers += 1
                rejection = yield self._candidate(path, *point)
                if rejection and rejection.kkt_error <= REDUCED.relaxation:
                    self._has_come_close = True
            if refusals > _PATIENCE:
                yield plain
            elif not offers:
                yield replace(plain, estimate=replace(plain.estimate, kkt_error=np.inf))
            if refusals >= _MOST_REFUSALS and is_slow:
                return
        if self.best and refusals <= _PATIENCE and self.best.estimate.kkt_error < 100 / _SPARE:
            yield replace(self.best, estimate=replace(self.best.estimate, kkt_error=1.0))

    def _candidate(self, path: Path, x: Array, y: Array) -> Candidate:
        form = path.form
        primal, dual = path.primal_error / path.extent, path.dual_error / path.force
        error = (path.gap + abs(path.y @ path.primal)) / (path.scale + TINY)
        # On a curved boundary, an objective of zero is known only against the work of the duals.
        work = sum(np.abs(y[at]) @ np.abs(path.z[at]) for part, at in form.pieces if part.is_cone)
        if work:
            error = min(error, 10 * max(abs(path.objective), error * path.scale) / work)
        kkt_error = max(error, primal, dual) / (_SPARE * self.tol)
        estimate = ResidualEstimate(
            path.objective, primal, dual, kkt_error if kkt_error >= 0 else np.inf
        )

        def duals() -> Duals:
            if not len(form.fixed):
                return form.block_duals(y)
            return form.duals(y, -form.quadratic.linearised(x)[1] - form.operator.adjoint(y))

        return Candidate(self._within_bounds(x), duals, estimate, "barrier", is_second_order=True)

    def _within_bounds(self, x: Array) -> Array:
        return clip(x[: self.model.size], self.model.chi.lower, self.model.chi.upper)

    def _certificates(self, path: Path) -> Proposals:
        if conflicts := list(certificates.conflicts(path)):
            yield from conflicts
            self._conflicts += path.has_diverged
            if self._conflicts == _PATIENCE and self._feasible is None:
                yield from self._project(self._within_bounds(path.origin))
        for direction in certificates.directions(path):
            if self._feasible is None:
                yield from self._project(self._within_bounds(path.origin))
            assert self._feasible is not None
            yield Ray(self._feasible, direction)

    def _rays(self, x: Array) -> Proposals:
        """Beside a curved function, a path runs off too slowly to show its direction."""
        model = recession_model(self.model, self._metric)
        context = replace(self.context, tol=_RAY_TOL)
        if not (model and Barrier.applies(model, self.start, context)):
            return
        if self._feasible is None:
            yield from self._project(x)
        assert self._feasible is not None
        search = Barrier(model, self.start, context)
        for found in search._follow(search.plan, np.zeros(len(x))):
            yield SearchStep()
            if isinstance(found, Candidate) and found.estimate.kkt_error <= 1:
                if found.estimate.objective >= 0:
                    return
                yield Ray(self._feasible, found.x)

    def _project(self, x: Array) -> Proposals:
        """Find a feasible point near x. Without the objective, no ray distracts from a conflict."""
        model, origins = certificates.projection(self.model, x, self._metric)
        self._feasible, least = x, np.inf
        for path in _steps(barrier_plan(model, in_cones=True), x, self.meter):
            yield SearchStep()
            for conflict in certificates.conflicts(path):
                duals = {origins[block]: y for block, y in conflict.duals[0].items()}
                yield FarkasCertificate(conflict.x, (duals, conflict.duals[1]))
            if path.primal_error < least:
                self._feasible, least = self._within_bounds(path.x), path.primal_error
            if least < _FEASIBLE * max(path.extent, path.first_extent):
                return


def _steps(
    plan: BarrierPlan | None, x: Array, meter: Meter, rival: Array | None = None
) -> Iterator[Path]:
    """The path after each step, until it can go no further."""
    if plan is None:
        return
    meter.check_time()
    with suppress(np.linalg.LinAlgError):
        padded = np.concatenate([x, np.zeros(plan.form.size - len(x))])
        path = Path(plan.form, KKTSystem(plan.form, plan.layout), padded, plan.corrections, rival)
        while not path.is_spent:
            meter.spend(plan.step_work)
            meter.newton_steps += 1
            path.step()
            if not np.isfinite(path.mu + path.primal_error + path.dual_error):
                return
            yield path
