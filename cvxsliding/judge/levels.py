"""Duals that balance the variables which constraints push only one way, as t in `t >= f(x)`.

Their size follows from the objective's force on that variable. Where that force is faint, as under
weights that decay for a thousand days, no method resolves it, but a rescaling gets it exactly.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.judge.multipliers import Multipliers
from cvxsliding.judge.tolerances import RESOLUTION

# Each round settles one level of nesting, from the outside in.
_MOST_LEVELS = 4


def balanced(duals: Multipliers) -> Multipliers | None:
    """None if no variable is of that kind."""
    layout, y = duals.layout, duals.y.copy()
    entries, is_open = layout.entries, layout.is_constraint.copy()
    forces = layout.program.cost + layout.adjoint(y * ~is_open) + duals.of_bounds
    errors = np.abs(duals.residual) / (duals.summands + TINY)
    leaders = _group_leaders(duals)
    for level in range(_MOST_LEVELS):
        pulls = entries.values * (y * is_open)[entries.rows]
        total = layout.by_column(pulls)
        is_one_way = np.abs(total) >= (1 - RESOLUTION) * layout.column_sizes(y * is_open)
        at = np.flatnonzero(is_one_way[entries.columns] & (pulls != 0))
        if not len(at):
            if not level:
                return None
            break
        # Of several such variables in one constraint, the one that is furthest off comes last.
        at = at[errors[entries.columns[at]].argsort()]
        columns, factors = entries.columns[at], np.full(layout.height, np.nan)
        factors[leaders[entries.rows[at]]] = np.maximum(-forces[columns] / total[columns], 0.0)
        is_scaled = np.isfinite(factors[leaders])
        y[is_scaled] *= factors[leaders[is_scaled]]
        forces += layout.adjoint(y * is_scaled)
        is_open &= ~is_scaled
    return Multipliers(duals.point, np.where(duals.is_gradient, np.nan, y), duals.of_bounds)


def _group_leaders(duals: Multipliers) -> Array:
    """For each row, the first of its group."""
    leaders = np.arange(duals.layout.height)
    for function, rows in duals.layout:
        leaders[rows] = function.spread(leaders[rows][:: function.width])
    return leaders
