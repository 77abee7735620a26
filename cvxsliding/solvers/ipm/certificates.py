"""Farkas certificates and rays, read from the iterates that diverge along them as tau falls.

A Farkas certificate has A'y = 0 and y'z > 0. A ray is a feasible direction along which the
objective falls for ever. Both are only proposals here, which the judge checks.
"""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.solvers.ipm.path import Path
from cvxsliding.solvers.proposals import FarkasCertificate
from cvxsliding.solvers.pruning import pruned

# An entry below one of these fractions of the largest has not diverged, and is tried as zero.
_NOISE_LEVELS = (1e-13, 0.0, 1e-9, 1e-5)
# A certificate is worth proposing once its residual is below this fraction of its size.
_RTOL = 1e-8
# The duals of a fit without costs cancel too, but only a certificate's outgrow their start so far.
_GROWN = 100
# At this relative change of tau, each step at least doubles the duals.
_FALLING_TAU = -0.5


def farkas_certificates(path: Path) -> Iterator[FarkasCertificate]:
    """Yield them from the duals, or from their step, which shows inconsistent equalities sooner."""
    form, point, last = path.form, path.point, path.last_step
    scales = path.norms.equilibration
    has_grown = path.norms.y > _GROWN * path.initial_scales.dual
    if not (path.norms.has_diverged or (has_grown and last.direction.dtau < _FALLING_TAU)):
        return
    dy = last.length * last.direction.dy
    for y, Aty in ((point.y, point.Aty), (dy, point.Aty - last.previous_Aty)):
        residual = np.abs(Aty) * scales.columns
        residual[form.fixed] = 0.0
        if y @ point.z > 0 and residual.max() <= _RTOL * np.abs(y * scales.rows).max():
            break
    else:
        return
    # A Newton step takes A'y down to the rounding of each column.
    rounding = ROUNDING * form.dual_residual_scales(0.0, y) + TINY**0.25
    tolerances = rounding, path.tolerances(1.0)[1]
    y = y + path.system.newton_step(-form.operator.adjoint(y), np.zeros(len(y)), tolerances)[1]
    sizes, growth = (form.pooled(np.abs(one * scales.rows)) for one in (y, dy))
    for kept in pruned(y, _diverging_entries(sizes, growth)):
        duals = form.duals(kept, -form.operator.adjoint(kept), is_direction=True)
        yield FarkasCertificate(path.origin[: form.model.size], duals)


def rays(path: Path) -> Iterator[Array]:
    """Yield directions along which the objective may fall for ever."""
    norms, last = path.norms, path.last_step
    is_far = norms.x * _RTOL > max(path.initial_scales.primal, norms.primal_residual)
    if is_far and path.point.objective < path.initial_objective:
        ray = path.point.x - path.origin
        dx = last.length * last.direction.dx
        sizes, growth = (np.abs(one) / norms.equilibration.columns for one in (ray, dx))
        for kept in pruned(ray, _diverging_entries(sizes, growth)):
            yield kept[: path.form.model.size]


def _diverging_entries(sizes: Array, growth: Array) -> list[Array]:
    """Return masks without the entries that are far smaller, or did not grow in the last step."""
    largest = sizes.max(initial=0.0)
    masks = [(growth > sizes / 2) & (sizes > level * largest) for level in _NOISE_LEVELS]
    return [*masks, sizes > _RTOL * largest]
