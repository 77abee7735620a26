"""Farkas certificates and rays from the iterates of the method of multipliers."""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.model.model import Model
from cvxsliding.solvers.certificate_search import CertificateSearch, Iterates, prunings
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import FarkasCertificate, Proposal
from cvxsliding.solvers.semismooth.multipliers import MultiplierMethod, OuterIterate
from cvxsliding.solvers.semismooth.planning import SystemPlanner
from cvxsliding.solvers.semismooth.stacked_model import StackedModel

# Duals are proposed once they rule out all points within this many times the typical size of x.
_EXCLUDED_RADIUS = 1e5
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
        for kept in prunings(y, row_norms):
            yield FarkasCertificate(state.candidate.x, stacked.split_duals(kept))


def search_for_certificates(model: Model, meter: Meter) -> Iterator[Proposal]:
    """Solve the constraints alone, for a Farkas certificate or else a point to start a ray."""

    def solve(model: Model, x: Array) -> Iterates:
        stacked = StackedModel(model, SystemPlanner(model, meter.check_time), meter, _AUXILIARY_TOL)
        y = np.zeros(stacked.blocks.size)
        for state in MultiplierMethod(stacked).iterates(x, y, _AUXILIARY_PENALTY):
            yield state.candidate
            yield from farkas_certificates(stacked, state)

    search = CertificateSearch(model, _FEASIBLE)
    x = np.clip(np.zeros(model.size), model.chi.lower, model.chi.upper)
    yield from search.project(solve, x, np.zeros(model.size))
    yield from search.rays(solve, x, model.scales.metric)
