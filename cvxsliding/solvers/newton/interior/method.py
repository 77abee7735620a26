"""The barrier method as a source of proposals."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.solvers.candidates import Candidate, Conflict, Gauge, Proposal, Ray
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.newton.interior import certificates
from cvxsliding.solvers.newton.interior.costs import BarrierPlan, barrier_plan
from cvxsliding.solvers.newton.interior.path import Path
from cvxsliding.solvers.newton.interior.settling import Settling
from cvxsliding.solvers.newton.interior.start import balanced
from cvxsliding.solvers.newton.interior.system import System

# The last steps gain two digits each, so the judge is asked only with this much to spare.
_SPARE = 0.03
# An objective this small against the products of x and y is taken for zero.
_ZERO = 1e-6
# Refusals of a point with exact zeros and bounds, after which the interior point is offered too.
_PATIENCE = 2


class Barrier:
    def __init__(self, plan: BarrierPlan, meter: Meter, tol: float) -> None:
        self.plan, self.meter, self.tol, self.model = plan, meter, tol, plan.form.model
        self.best: Candidate | None = None
        self._feasible: list[Array] | None = None

    def proposals(self) -> Iterator[Proposal]:
        """A path that stalls is followed by one from its best point, in cones alone."""
        origin = clip(np.zeros(self.model.size), self.model.chi.lower, self.model.chi.upper)
        yield from self._follow(self.plan, origin)
        if self._feasible is None and not (self.best and self.best.gauge.primal_residual < 1e-9):
            yield from self._seek_feasible_points(origin)
        x = self.best.x if self.best else origin
        yield from self._follow(barrier_plan(self.model, in_cones=True, near=x), x)

    def _follow(self, plan: BarrierPlan | None, x: Array) -> Iterator[Proposal]:
        refusals = 0
        for path in _steps(plan, x, self.meter):
            plain = self._candidate(path, path.x, path.y)
            if self.best is None or plain.gauge.shortfall < self.best.gauge.shortfall:
                self.best = plain
            if plain.gauge.shortfall > 1:
                yield plain
                yield from certificates.conflicts(path)
                yield from self._rays(path)
                continue
            settling = Settling(path)
            yield self._candidate(path, *settling.extrapolated())
            try:
                self.meter.newton_steps += 1
                yield self._candidate(path, *settling.polished())
            except np.linalg.LinAlgError:
                pass
            if (refusals := refusals + 1) > _PATIENCE:
                yield plain
        if refusals and refusals <= _PATIENCE and self.best:
            yield replace(self.best)

    def _candidate(self, path: Path, x: Array, y: Array) -> Candidate:
        form, units, chi = path.form, path.units, self.model.chi
        primal, dual = path.primal_error / units.primal, path.dual_error / units.dual
        error = path.gap + abs(path.y @ path.primal)
        scale = max(abs(path.objective), _ZERO * units.primal * units.dual)
        shortfall = max(error / (scale + TINY), primal, dual) / (_SPARE * self.tol)
        gauge = Gauge(path.objective, primal, dual, shortfall if shortfall >= 0 else np.inf)

        def duals() -> tuple:
            if not len(form.fixed):
                return form.duals(y, x)
            return form.duals(y, -form.quadratic.linearised(x)[1] - form.operator.adjoint(y))

        return Candidate(clip(x[: self.model.size], chi.lower, chi.upper), duals, gauge, "barrier")

    def _rays(self, path: Path) -> Iterator[Proposal]:
        for direction in certificates.directions(path):
            if self._feasible is None:
                yield from self._seek_feasible_points(path.origin[: self.model.size])
            for x in self._feasible or ():
                yield Ray(x, direction)

    def _seek_feasible_points(self, x: Array) -> Generator[Conflict, None, None]:
        """Without an objective, neither a ray nor its duals distract from the constraints."""
        model, origins = certificates.without_objective(self.model)
        self._feasible, least = [], np.inf
        for path in _steps(barrier_plan(model, in_cones=True), x, self.meter):
            for conflict in certificates.conflicts(path):
                duals = {origins[block]: y for block, y in conflict.duals[0].items()}
                yield Conflict(conflict.x, (duals, conflict.duals[1]))
            if (error := path.primal_error / path.units.primal) < least:
                least, x = error, clip(path.x[: model.size], model.chi.lower, model.chi.upper)
            if least < 1e-14:
                break
        self._feasible = [x]


def _steps(plan: BarrierPlan | None, x: Array, meter: Meter) -> Iterator[Path]:
    """The path after each step, until it can go no further."""
    if plan is None:
        return
    form, layout = plan.form, plan.layout
    try:
        meter.check_time()
        padded = np.concatenate([x, np.zeros(form.size - len(x))])
        path = Path(form, System(form, layout), balanced(form), padded, plan.corrections)
        while not path.is_spent:
            meter.check_time()
            meter.newton_steps += 1
            path.step()
            if not np.isfinite(path.mu + path.primal_error + path.dual_error):
                return
            yield path
    except np.linalg.LinAlgError:
        return
