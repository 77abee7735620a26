"""The record of a solve that `prob.solver_stats.extra_stats` holds."""

from dataclasses import dataclass, field

from cvxsliding.solvers.history import Progress


@dataclass(frozen=True)
class SlidingStats:
    algorithm: str
    gradient_evals: int = 0
    inner_iters: int = 0
    newton_steps: int = 0
    gap: float | None = None
    """A proven bound on the absolute error of the objective, where there is one."""
    primal_residual: float | None = None
    dual_residual: float | None = None
    history: tuple[Progress, ...] = field(default=(), repr=False)
    stop_reason: str | None = None
    """The value of a `StopReason`. It is None in statistics that an earlier release stored."""
