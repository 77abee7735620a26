"""What `verbose=True` prints while solving."""

from cvxsliding.reporting.endings import ending
from cvxsliding.reporting.explanation import method_line
from cvxsliding.reporting.stats import SlidingStats
from cvxsliding.solvers.history import Progress

_SECONDS_BETWEEN_ROWS = 1.0


class ProgressTable:
    """Prints iterations 1, 2, 4, 8, ..., each change of phase, and one row a second."""

    def __init__(self) -> None:
        self._shown: Progress | None = None

    def __call__(self, progress: Progress) -> None:
        shown = self._shown
        if (
            shown is None
            or progress.iteration >= 2 * shown.iteration
            or progress.phase != shown.phase
            or progress.time >= shown.time + _SECONDS_BETWEEN_ROWS
        ):
            self._show(progress)

    def announce(self, name: str, reason: str) -> None:
        print(method_line(name, reason), flush=True)

    def _show(self, row: Progress) -> None:
        if self._shown is None:
            print(
                f"\n{'iter':>6} {'phase':<9}{'objective':>15}{'gap':>10}{'primal':>10}{'dual':>10}"
                f"{'gradients':>11}{'inner':>9}{'time':>9}"
            )
        self._shown = row
        gap = "-" if row.gap is None else f"{row.gap:.1e}"
        print(
            f"{row.iteration:>6} {row.phase:<9}{row.objective:>15.7e}{gap:>10}"
            f"{row.primal_residual:>10.1e}{row.dual_residual:>10.1e}"
            f"{row.gradient_evals:>11}{row.inner_iters:>9}{row.time:>8.2f}s",
            flush=True,
        )

    def summarise(self, status: str, value: float, stats: SlidingStats, seconds: float) -> None:
        if stats.history and stats.history[-1] is not self._shown:
            self._show(stats.history[-1])
        proof = "" if stats.gap is None else f", proven within {stats.gap:.1e}"
        print(
            f"\nStatus {status}, value {value:.9g}{proof}\n"
            f"Stopped because {ending(stats.stop_reason).cause} ({stats.stop_reason})\n"
            f"{len(stats.history)} outer iterations, {stats.gradient_evals} gradients, "
            f"{stats.inner_iters} inner steps, {stats.newton_steps} Newton steps, {seconds:.3g} s"
        )
