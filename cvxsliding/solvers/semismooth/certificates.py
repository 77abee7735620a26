"""Certificates of infeasibility and unboundedness: the search for them."""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.model import Model
from cvxsliding.model.proximable import Proximable
from cvxsliding.model.smooth import Smooth
from cvxsliding.solvers.auxiliary_models import recession_model
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import FarkasCertificate, Proposal, Ray, SearchStep
from cvxsliding.solvers.semismooth.multipliers import MultiplierMethod, Round
from cvxsliding.solvers.semismooth.planning import SystemPlanner
from cvxsliding.solvers.semismooth.stacked_model import StackedModel

# Entries below one of these shares of a certificate's largest may be noise.
_LEAST_SHARES = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
_FEASIBLE = 1e-11


def conflicts(finish: StackedModel, state: Round) -> Iterator[FarkasCertificate]:
    """With y normal to the constraint sets at z, a feasible u has <y, Ku + c - z> <= 0."""
    blocks, metric, x, z = finish.blocks, finish.metric, state.x, state.z
    y = blocks.each(lambda function, rows: state.y[rows] * function.is_constraint)
    tilt = blocks.operator.adjoint(y)
    radius = np.sqrt(metric @ finish.model.scales.sizes**2 / len(x))
    if y @ (blocks.image(x) - z) > 1e5 * radius * np.sqrt(tilt @ (tilt / metric)):
        weights = np.sqrt(blocks.operator.squares.apply(1 / metric))
        for kept in _without_noise(y, weights):
            yield FarkasCertificate(state.candidate.x, finish.split_duals(kept))


def _without_noise(vector: Array, weights: Array) -> Iterator[Array]:
    shares, count = np.abs(vector) * weights, -1
    for least in _LEAST_SHARES:
        kept = vector * (shares >= least * shares.max())
        if count != (count := int(np.count_nonzero(kept))):
            yield kept


def _side_solve(model: Model, meter: Meter) -> Iterator[tuple[StackedModel, Round]]:
    """Rounds on an auxiliary model."""
    finish = StackedModel(model, SystemPlanner(model, meter.check_time), meter, 1e-6)
    x, y = np.zeros(model.size), np.zeros(finish.blocks.size)
    for state in MultiplierMethod(finish).rounds(x, y, 10.0):
        yield finish, state


def side_searches(model: Model, meter: Meter) -> Iterator[Proposal]:
    """For a feasible point of the constraints alone, and from there for a ray."""
    constraints = [block for block in model.nonsmooth if block.function.is_constraint]
    zeros, box = np.zeros(model.size), Proximable(model.chi.lower, model.chi.upper)
    if not constraints:
        yield from _rays(model, meter, np.clip(zeros, box.lower, box.upper))
        return
    bare = Model(Smooth(0.0, zeros, zeros, zeros, []), Blocks(constraints, model.size), box)
    for finish, state in _side_solve(bare, meter):
        yield SearchStep()
        if state.candidate.estimate.primal_residual <= _FEASIBLE:
            yield from _rays(model, meter, state.candidate.x)
            return
        yield from conflicts(finish, state)


def _rays(model: Model, meter: Meter, x: Array) -> Iterator[Proposal]:
    f, metric = model.f, model.scales.metric
    if (rays := recession_model(model, metric)) is None:
        return
    blocks = rays.h
    forces = f.cost**2 + blocks.operator.squares.adjoint(
        blocks.each(lambda g, _: g.typical_slopes(np.ones(g.size))) ** 2
    )
    negligible = 1e-20 * (forces @ (1 / metric))
    for _, state in _side_solve(rays, meter):
        yield SearchStep()
        direction, estimate = state.candidate.x, state.candidate.estimate
        if metric @ direction**2 <= negligible and estimate.dual_residual <= 1e-6:
            return
        if estimate.objective < 0:
            yield from (Ray(x, kept) for kept in _without_noise(direction, np.sqrt(metric)))
