"""Certificates, read from iterates that diverge along them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Model
from cvxsliding.model.proximable import Proximable
from cvxsliding.model.smooth import Smooth
from cvxsliding.solvers.candidates import Conflict
from cvxsliding.solvers.newton.interior.path import Path

# Entries below one of these shares of the largest have not diverged with it, and are tried as zero.
_NOISE_LEVELS = (1e-8, 1e-12, 1e-5, 0.0)
# A certificate is worth proposing once it misses by less than this share of its size.
_NEARLY = 1e-8


def conflicts(path: Path) -> Iterator[Conflict]:
    form, units = path.form, path.units
    tilt = (path.dual - path.gradient) * units.columns
    tilt[form.fixed] = 0.0
    if not (np.abs(tilt).max() <= _NEARLY * units.dual and path.y @ path.z > path.gap / 1e3):
        return
    sizes = np.abs(path.y) * units.rows
    sizes = join([part.pooled(sizes[at]) for part, at in zip(form.parts, form.slices, strict=True)])
    for y in _purified(path.y, sizes):
        duals = form.duals(y, -form.operator.adjoint(y), is_direction=True)
        yield Conflict(path.origin[: form.model.size], duals)


def directions(path: Path) -> Iterator[Array]:
    """Those along which the objective may fall for ever."""
    form, units = path.form, path.units
    move = path.x - path.origin
    is_far = units.primal * _NEARLY > max(path.first_primal, path.primal_error)
    if is_far and path.objective < path.first_objective:
        for direction in _purified(move, np.abs(move) / units.columns):
            yield direction[: form.model.size]


def _purified(vector: Array, sizes: Array) -> Iterator[Array]:
    counts = {0}
    for level in _NOISE_LEVELS:
        is_kept = sizes > level * sizes.max(initial=0.0)
        if (count := np.count_nonzero(is_kept)) not in counts:
            counts.add(count)
            yield vector * is_kept


def without_objective(model: Model) -> tuple[Model, dict[Block, Block]]:
    """The constraints and the domains alone, and the block that each of those stands for."""
    origins = {}
    for block in [loss.block for loss in model.f.losses] + model.nonsmooth:
        function = block.function if block.function.is_constraint else block.function.domain()
        if function is not None:
            origins[replace(block, function=function)] = block
    nothing = np.zeros(model.size)
    f = Smooth(0.0, nothing, nothing, nothing, [], model.f.tally)
    chi = Proximable(model.chi.lower, model.chi.upper)
    return Model(f, Blocks(list(origins), model.size), chi), origins
