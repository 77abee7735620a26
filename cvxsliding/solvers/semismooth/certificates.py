"""Farkas certificates and rays from the iterates of the method of multipliers."""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Tally
from cvxsliding.solvers.auxiliary_models import projection_model, recession_model
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import FarkasCertificate, Proposal, Ray, SearchStep
from cvxsliding.solvers.pruning import pruned
from cvxsliding.solvers.semismooth.multipliers import MultiplierMethod, OuterIterate
from cvxsliding.solvers.semismooth.planning import SystemPlanner
from cvxsliding.solvers.semismooth.stacked_model import StackedModel

# Entries below one of these fractions of a certificate's largest may be noise.
_NOISE_LEVELS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
# Duals are proposed once they rule out all points within this many times the typical size of x.
_EXCLUDED_RADIUS = 1e5
# A point with this primal residual is feasible enough for a ray to start from.
_FEASIBLE = 1e-11
_AUXILIARY_TOL = 1e-6
_AUXILIARY_PENALTY = 10.0


def farkas_certificates(stacked: StackedModel, state: OuterIterate) -> Iterator[FarkasCertificate]:
    """Yield prunings of the constraints' duals y, if K'y is small against <y, Kx + c - z>.

    Since y is normal to the constraint sets at z, a feasible u has <y, Ku + c - z> <= 0.
    """
    blocks, metric = stacked.blocks, stacked.metric
    y = blocks.each(lambda function, rows: state.y[rows] * function.is_constraint)
    Kty = blocks.operator.adjoint(y)
    radius = np.sqrt(metric @ stacked.model.scales.sizes**2 / len(state.x))
    violation = y @ (blocks.image(state.x) - state.z)
    if violation > _EXCLUDED_RADIUS * radius * np.sqrt(Kty @ (Kty / metric)):
        row_norms = np.sqrt(blocks.operator.squares.apply(1 / metric))
        for kept in _prunings(y, row_norms):
            yield FarkasCertificate(state.candidate.x, stacked.split_duals(kept))


def search_for_certificates(model: Model, meter: Meter) -> Iterator[Proposal]:
    """Solve the constraints alone, for a Farkas certificate or else a point to start a ray."""
    constraints = [block for block in model.nonsmooth if block.function.is_constraint]
    zeros = np.zeros(model.size)
    if not constraints:
        yield from _search_for_rays(model, meter, np.clip(zeros, model.chi.lower, model.chi.upper))
        return
    feasibility = projection_model(model, constraints, zeros, zeros, Tally())
    for stacked, state in _auxiliary_iterates(feasibility, meter):
        yield SearchStep()
        if state.candidate.estimate.primal_residual <= _FEASIBLE:
            yield from _search_for_rays(model, meter, state.candidate.x)
            return
        yield from farkas_certificates(stacked, state)


def _search_for_rays(model: Model, meter: Meter, x: Array) -> Iterator[Proposal]:
    """Yield rays from the feasible point x, until the recession model shows that there is none."""
    metric = model.scales.metric
    recession = recession_model(model, metric)
    if recession is None:
        return
    slopes = recession.h.each(lambda g, _: g.typical_slopes(np.ones(g.size)))
    squared_gradient = model.f.cost**2 + recession.h.operator.squares.adjoint(slopes**2)
    negligible = 1e-20 * (squared_gradient @ (1 / metric))
    for _, state in _auxiliary_iterates(recession, meter):
        yield SearchStep()
        direction, estimate = state.candidate.x, state.candidate.estimate
        if metric @ direction**2 <= negligible and estimate.dual_residual <= _AUXILIARY_TOL:
            return
        if estimate.objective < 0:
            yield from (Ray(x, kept) for kept in _prunings(direction, np.sqrt(metric)))


def _auxiliary_iterates(model: Model, meter: Meter) -> Iterator[tuple[StackedModel, OuterIterate]]:
    stacked = StackedModel(model, SystemPlanner(model, meter.check_time), meter, _AUXILIARY_TOL)
    x, y = np.zeros(model.size), np.zeros(stacked.blocks.size)
    for state in MultiplierMethod(stacked).iterates(x, y, _AUXILIARY_PENALTY):
        yield stacked, state


def _prunings(vector: Array, weights: Array) -> Iterator[Array]:
    sizes = np.abs(vector) * weights
    masks = ((vector != 0) & (sizes >= level * sizes.max()) for level in _NOISE_LEVELS)
    return pruned(vector, masks)
