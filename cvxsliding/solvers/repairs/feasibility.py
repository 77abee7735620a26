"""An affine-scaling step towards the linear constraints, for rows whose summands are all tiny.

    minimise |W (r + K D u)|,   x <- x + D u,   D = diag(min(|x|, distance to a bound))

W divides each row by its summands. A method resolves every row to the same absolute accuracy, which
is too coarse for the tail of a histogram. This step changes each entry by a fraction of itself.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from cvxsliding.arrays import Array, clip
from cvxsliding.judge import kkt
from cvxsliding.judge.dual import DualPoint
from cvxsliding.judge.tolerances import Tolerances

# Tiny rows hardly interact, so that few iterations are needed where the step helps at all.
_LSQR_ITERATIONS = 50


def affine_scaling_step(duals: DualPoint, tolerances: Tolerances) -> Array | None:
    """Return a point that is nearer to feasible, or None if the step does not apply."""
    point, stacked = duals.point, duals.stacked
    if stacked.is_curved.any():  # the step cannot see these rows, and would move the error to them
        return None
    program, entries, x = stacked.program, stacked.entries, point.x
    least, most = stacked.intervals
    is_linear = stacked.is_constraint & (stacked.counts > 0)
    is_tight = np.where(point.z > 0, most > 0, least < 0) | (duals.y != 0)
    weights = kkt.primal_weights(point, duals.objective_scales + duals.constraint_scales)
    allowed = tolerances.primal * kkt.primal_scales(point, weights, tolerances)[1]
    is_broken = is_linear & np.where(
        point.z > allowed, most > 0, (point.z < -allowed) & (least < 0)
    )
    if not is_broken.any():
        return None
    # A row that passes keeps its present value.
    is_kept = is_linear & is_tight & (point.constraint_scales > 0)
    row_weights = np.divide(1.0, point.constraint_scales, where=is_kept, out=np.zeros(len(is_kept)))
    room = np.minimum(np.abs(x), np.minimum(x - program.lower, program.upper - x))
    values = row_weights[entries.rows] * entries.values * room[entries.columns]
    matrix = sp.csr_array((values, (entries.rows, entries.columns)), (stacked.height, stacked.size))
    residual = row_weights * np.where(is_broken, point.z, 0.0)
    step = lsqr(matrix, -residual, atol=0.0, btol=0.0, iter_lim=_LSQR_ITERATIONS)[0]
    return clip(x + room * step, program.lower, program.upper)
