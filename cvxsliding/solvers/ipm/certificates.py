"""Certificates, read from iterates that diverge along them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Model
from cvxsliding.model.proximable import Proximable
from cvxsliding.model.smooth import Smooth
from cvxsliding.solvers.ipm.path import Path
from cvxsliding.solvers.proposals import FarkasCertificate

# Entries below one of these shares of the largest have not diverged with it, and are tried as zero.
_NOISE_LEVELS = (1e-13, 0.0, 1e-9, 1e-5)
# A certificate is worth proposing once it misses by less than this share of its size.
_NEARLY = 1e-8
# The duals of a fit without costs cancel too, but only a certificate's outgrow their start so far.
_GROWN = 100
# And each step at least doubles them, as tau falls.
_FALLING = -0.5


def conflicts(path: Path) -> Iterator[FarkasCertificate]:
    """From the duals, or from their last step, which shows inconsistent equalities sooner."""
    form, units, step = path.form, path.units, path.length * path.direction.y
    is_growing = path.force > _GROWN * path.first_force and path.direction.tau < _FALLING
    if not (is_growing or path.has_diverged):
        return
    for y, tilt in ((path.y, path.tilt), (step, path.tilt - path.earlier_tilt)):
        tilt = np.abs(tilt) * units.columns
        tilt[form.fixed] = 0.0
        if y @ path.z > 0 and tilt.max() <= _NEARLY * np.abs(y * units.rows).max():
            break
    else:
        return
    y = _balanced(path, y)
    sizes, growth = (
        join([part.pooled(np.abs(v[at])) for part, at in form.pieces])
        for v in (y * units.rows, step * units.rows)
    )
    for kept in _purified(y, sizes, growth):
        duals = form.duals(kept, -form.operator.adjoint(kept), is_direction=True)
        yield FarkasCertificate(path.origin[: form.model.size], duals)


def _balanced(path: Path, y: Array) -> Array:
    """The nearest duals that cancel in each column, down to that column's own rounding."""
    form, system, nothing = path.form, path.system, np.zeros(len(y))
    b = system.right_side(-form.operator.adjoint(y), nothing)
    allowed = ROUNDING * np.sqrt(form.squares.adjoint(y * y)) + TINY**0.25
    solution = system.refined(b, system.solve(b), (allowed, path.allowed(1.0)[1])).solution
    return y + system.steps(solution, nothing)[1]


def directions(path: Path) -> Iterator[Array]:
    """Those along which the objective may fall for ever."""
    form, units = path.form, path.units
    move = path.x - path.origin
    is_far = path.extent * _NEARLY > max(path.first_extent, path.primal_error)
    if is_far and path.objective < path.first_objective:
        for direction in _purified(
            move,
            np.abs(move) / units.columns,
            np.abs(path.length * path.direction.x) / units.columns,
        ):
            yield direction[: form.model.size]


def _purified(vector: Array, sizes: Array, growth: Array) -> Iterator[Array]:
    """Entries that have not grown with the rest in the last step, or are far smaller, are noise."""
    counts, has_grown = {0}, growth > sizes / 2
    masks = [has_grown & (sizes > level * sizes.max(initial=0.0)) for level in _NOISE_LEVELS]
    for is_kept in [*masks, sizes > _NEARLY * sizes.max(initial=0.0)]:
        if (count := int(is_kept.sum())) not in counts:
            counts.add(count)
            yield vector * is_kept


def projection(model: Model, x: Array, metric: Array) -> tuple[Model, dict[Block, Block]]:
    """The model of the feasible point nearest to x, and what each of its blocks stands for."""
    origins = {}
    for block in [loss.block for loss in model.f.losses] + model.nonsmooth:
        function = block.function if block.function.is_constraint else block.function.domain()
        if function is not None:
            origins[replace(block, function=function)] = block
    f = Smooth(0.0, np.zeros(model.size), metric, x, [], model.f.tally)
    chi = Proximable(model.chi.lower, model.chi.upper)
    return Model(f, Blocks(list(origins), model.size), chi), origins
