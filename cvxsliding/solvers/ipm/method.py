"""A primal-dual interior-point method on the homogeneous model of Andersen and Ye.

For a quadratic q, the problem  min q(x)  subject to  A x + b + s = 0, s in K  (see `form.py`) is
embedded, with v = x / tau, in

    tau grad q(v) + A'y = 0,    A x + tau b + s = 0,    kappa = b'y - x' grad q(v),
    s in K,    y in K*,    tau >= 0,    kappa >= 0.

A solution with tau > 0 gives the optimum v. One with kappa > 0 gives a Farkas certificate or a ray.
With mu = (s'y + tau kappa) / (degree + 1), each iteration (`Path.step`) does the following.

1. It computes the scaling W of each cone, for which W y = s (`cones/`).
2. It factorises the KKT matrix [H, A'; A, -W] (`KKTSystem.factorise` in `kkt_system.py`).
3. It solves for Mehrotra's predictor and corrector, which aim at sigma mu and at sigma times the
   residuals, and adds Gondzio's centrality corrections (`predictor_corrector.py`).
4. It steps most of the way to the boundary (`choose_step_length` in `step_length.py`).
5. It divides the whole point by the new tau.

So every step is an ordinary infeasible Newton step, whose target and length the change of tau
adjusts. Nothing depends on where the origin lies, and a model without a solution diverges along
its certificate. This file turns the iterates into proposals, and retries when a path fails.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.judge.tolerances import REDUCED
from cvxsliding.model.model import Duals, Model
from cvxsliding.solvers.base import Context, Iteration, Method, Proposals, Start
from cvxsliding.solvers.certificate_search import CertificateSearch, Iterates
from cvxsliding.solvers.ipm.certificates import farkas_certificates, rays
from cvxsliding.solvers.ipm.costs import BarrierPlan, barrier_plan
from cvxsliding.solvers.ipm.path import Path
from cvxsliding.solvers.ipm.polishing import Polisher
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, Ray, ResidualEstimate

# The last steps gain two digits each, so the judge is asked only at this fraction of the tolerance.
_TOL_FRACTION = 0.03
# After this many rejections of polished points, the interior point is proposed too. After as many
# of Farkas certificates, the constraints are solved by themselves.
_PATIENCE = 2
# After this many rejections, a path goes on only while each step halves mu.
_MOST_REJECTIONS = 8
# Rows that are violated by this fraction of the size of x are as good as met, and may be relaxed.
_NEARLY_FEASIBLE = 1e-6
_FEASIBLE = 1e-14
_NEARLY_OPTIMAL = 1e-3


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
        """The work of the first path, and at least that of a typical one."""
        self._metric = np.ones(self.model.size)
        self._rejected_certificates = 0
        self._search = CertificateSearch(model, _FEASIBLE)
        self.lacks_interior = False
        """Whether the duals grew without bound on the way to a nearly optimal point."""
        self._has_come_close = False
        """Whether the judge has found a point nearly optimal, so that there is no ray."""

    def iterate(self) -> Iteration:
        """Follow a path. If it fails, seek certificates, and restart from its best point."""
        start = self.start.candidate
        x = _within_bounds(self.model, np.zeros(self.model.size))
        is_feasible = start and not self.model.h.has_constraints
        work = self.meter.work
        yield from self._follow(self.plan, x, start.x if start and is_feasible else None)
        self.first_work = max(self.meter.work - work, self.plan.work)
        is_near = self.best is not None and self.best.estimate.primal_residual < _NEARLY_FEASIBLE
        if self._rejected_certificates or not is_near:
            yield from self._search.project(self._auxiliary_iterates, x, self._metric)
        if not self._has_come_close:
            # Beside a curved function, a path diverges along its ray too slowly.
            yield from self._search.rays(self._auxiliary_iterates, x, self._metric)
        if self.best:
            x = self.best.x
        plan = barrier_plan(self.model, in_cones=True, near=x)
        if plan and self._rejected_certificates and self._search.feasible is not None:
            # The judge took no certificate, so the constraints cross only within its tolerance.
            x = self._search.feasible
            plan.form.relax(x)
        yield from self._follow(plan, x)
        points = filter(None, (start, self.best))
        return self.start.after(min(points, key=lambda one: one.estimate.kkt_error, default=None))

    def _follow(self, plan: BarrierPlan | None, x: Array, rival: Array | None = None) -> Proposals:
        """Yield the proposals of one path."""
        rejections = 0
        previous_mu = np.inf
        for path in _steps(plan, x, self.meter, rival):
            is_slow = path.point.mu > previous_mu / 2
            previous_mu = path.point.mu
            self._metric = path.initial_scales.columns[: len(x)] ** -2
            interior = self._candidate(path, path.point.x, path.point.y)
            error = interior.estimate.kkt_error
            if self.best is None or error < self.best.estimate.kkt_error:
                self.best = interior
                if error * _TOL_FRACTION * self.tol <= _NEARLY_OPTIMAL:
                    self.lacks_interior |= path.norms.y > path.initial_scales.dual / _NEARLY_OPTIMAL
            if error > 1:
                yield interior
                yield from self._certificates(path)
                continue
            # A point that has diverged looks feasible against the distance that it has come.
            yield from farkas_certificates(path)
            yield from self._polish(path, interior, rejections)
            rejections += 1
            if rejections >= _MOST_REJECTIONS and is_slow:
                return
        best = self.best
        if best and rejections <= _PATIENCE and best.estimate.kkt_error < 100 / _TOL_FRACTION:
            yield replace(best, estimate=replace(best.estimate, kkt_error=1.0))

    def _polish(self, path: Path, interior: Candidate, rejections: int) -> Proposals:
        """Propose polished points, with looser tests the more steps the judge has rejected."""
        polisher = Polisher(path, self.meter)
        has_proposed = False
        for x, y in polisher.points(_TOL_FRACTION * self.tol * 10**rejections, rejections > 0):
            has_proposed = True
            rejection = yield self._candidate(path, x, y)
            if rejection and rejection.kkt_error <= REDUCED.relaxation:
                self._has_come_close = True
        if rejections >= _PATIENCE:
            yield interior
        elif not has_proposed:
            yield replace(interior, estimate=replace(interior.estimate, kkt_error=np.inf))

    def _candidate(self, path: Path, x: Array, y: Array) -> Candidate:
        form, point, norms = path.form, path.point, path.norms
        primal, dual = norms.primal_residual / norms.x, norms.dual_residual / norms.y
        gap = point.complementarity + abs(point.y @ point.primal_residual)
        gap /= norms.objective + TINY
        # On a curved boundary, an objective of zero is known only relative to |y|'|z|.
        size = sum(np.abs(y[at]) @ np.abs(point.z[at]) for k, at in form.cone_rows if k.is_conic)
        if size:
            gap = min(gap, 10 * max(abs(point.objective), gap * norms.objective) / size)
        error = max(gap, primal, dual) / (_TOL_FRACTION * self.tol)
        estimate = ResidualEstimate(point.objective, primal, dual, error if error >= 0 else np.inf)

        def duals() -> Duals:
            return (
                form.duals(y, form.reduced_costs(x, y)) if len(form.fixed) else form.block_duals(y)
            )

        bounded = _within_bounds(form.model, x)
        return Candidate(bounded, duals, estimate, "barrier", is_second_order=True)

    def _certificates(self, path: Path) -> Proposals:
        certificates = list(farkas_certificates(path))
        yield from certificates
        if certificates and path.norms.has_diverged:
            self._rejected_certificates += 1
        if certificates and self._rejected_certificates == _PATIENCE:
            yield from self._search.project(
                self._auxiliary_iterates, _within_bounds(self.model, path.origin), self._metric
            )
        for direction in rays(path):
            yield from self._search.project(
                self._auxiliary_iterates, _within_bounds(self.model, path.origin), self._metric
            )
            assert self._search.feasible is not None
            yield Ray(self._search.feasible, direction)

    def _auxiliary_iterates(self, model: Model, x: Array) -> Iterates:
        """Follow the path of one of the search's models, without polishing."""
        for path in _steps(barrier_plan(model, in_cones=True), x, self.meter):
            yield from farkas_certificates(path)
            yield self._candidate(path, path.point.x, path.point.y)


def _within_bounds(model: Model, x: Array) -> Array:
    return clip(x[: model.size], model.chi.lower, model.chi.upper)


def _steps(
    plan: BarrierPlan | None, x: Array, meter: Meter, rival: Array | None = None
) -> Iterator[Path]:
    """Yield the path after each step, until it can go no further."""
    if plan is None:
        return
    meter.check_time()
    with suppress(np.linalg.LinAlgError):
        padded = np.concatenate([x, np.zeros(plan.form.size - len(x))])
        path = Path(plan, padded, rival)
        while not path.has_ended:
            meter.spend(plan.step_work)
            meter.newton_steps += 1
            path.step()
            if not np.isfinite(
                path.point.mu + path.norms.primal_residual + path.norms.dual_residual
            ):
                return
            yield path
