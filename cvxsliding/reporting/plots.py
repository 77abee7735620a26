"""Convergence plots."""

from itertools import pairwise
from typing import Any

from cvxsliding.reporting.stats import SlidingStats

_AXES = {
    "gradient_evals": "gradient evaluations",
    "inner_iters": "inner steps",
    "time": "time (s)",
    "iteration": "outer iterations",
}
_CURVES = {
    "gap": "gap (absolute)",
    "primal_residual": "primal residual (relative)",
    "dual_residual": "dual residual (relative)",
}


def plot_convergence(problem: Any, against: str | None = None, ax: Any = None) -> Any:
    """Draw the gap and residuals of the last solve, and return the Matplotlib axes.

    `against` is "gradient_evals", "inner_iters", "time" or "iteration". By default it is the
    first if every iteration evaluated a gradient, and otherwise the last.
    """
    if against is not None and against not in _AXES:
        raise ValueError(f"against must be one of {list(_AXES)}, but is {against!r}.")
    stats = getattr(problem.solver_stats, "extra_stats", None)
    if not isinstance(stats, SlidingStats) or not stats.history:
        raise ValueError(
            'There is no history to plot. Call prob.solve(method="rf_sliding") first; a model '
            "that presolve settles has none."
        )
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "plot_convergence needs Matplotlib. Install it, or cvxsliding's plot extra."
        ) from error
    ax = ax or plt.subplots(layout="constrained")[1]
    against = against or _default_axis(stats)
    positions = [getattr(row, against) for row in stats.history]
    for name, label in _CURVES.items():
        # A missing gap or an exact zero has no place on a logarithmic axis.
        values = [getattr(row, name) or None for row in stats.history]
        if any(values):
            ax.plot(positions, values, marker=".", markersize=4, label=label)
    ax.set(xlabel=_AXES[against], ylabel="error", yscale="log")
    ax.set_title(f"rf_sliding ({stats.algorithm}): {problem.status}")
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend()
    return ax


def _default_axis(stats: SlidingStats) -> str:
    """Newton steps evaluate no gradient, so against gradients they would share one position."""
    counts = [row.gradient_evals for row in stats.history]
    is_rising = all(earlier < later for earlier, later in pairwise(counts))
    return "gradient_evals" if is_rising else "iteration"
