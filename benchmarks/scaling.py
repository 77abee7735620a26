"""Time per step and memory, at the usual size and with ten times the data."""

import cvxpy as cp
import numpy as np

from benchmarks import workloads
from benchmarks.contestants import OURS, timed, traced_peak
from benchmarks.tables import table

# The arguments at both sizes, and the count in which most of the time goes.
_CASES = {
    "paper_fused_lasso": ((3000, 1000), (9490, 3160), "gradient_evals"),
    "wide_fused_lasso": ((500, 2000), (1580, 6320), "gradient_evals"),
    "worst_case_regression": ((3000, 600), (9490, 1900), "gradient_evals"),
    "sector_portfolio": ((1000,), (3160,), "gradient_evals"),
    "tv_denoise": ((256,), (810,), "inner_iters"),
    "trend_filter": ((5000,), (50_000,), "newton_steps"),
}
_UNITS = {"gradient_evals": "gradient", "newton_steps": "Newton step", "inner_iters": "inner step"}


def _measure(name: str, size: tuple[int, ...], unit: str, repeats: int) -> tuple[int, float, int]:
    """The count, the seconds for each, and the peak in bytes."""
    times = []
    for _ in range(repeats):
        problem = workloads.WORKLOADS[name](*size)
        times.append(timed(lambda problem=problem: problem.solve(method=OURS)))
        assert problem.status == cp.OPTIMAL
    count = getattr(problem.solver_stats.extra_stats, unit)
    problem = workloads.WORKLOADS[name](*size)
    return count, np.min(times) / count, traced_peak(lambda: problem.solve(method=OURS))


def main(quick: bool) -> str:
    rows = []
    for name, (small, large, unit) in list(_CASES.items())[: 2 if quick else None]:
        counts, times, peaks = zip(
            *(_measure(name, size, unit, 3) for size in (small, large)), strict=True
        )
        rows.append(
            (
                name,
                _UNITS[unit],
                "{} to {}".format(*counts),
                f"{1e3 * times[0]:.3g} to {1e3 * times[1]:.3g} ms ({times[1] / times[0]:.1f}x)",
                f"{peaks[0] / 1e6:.1f} to {peaks[1] / 1e6:.1f} MB ({peaks[1] / peaks[0]:.1f}x)",
            )
        )
    return table(("Workload", "Step", "Steps", "Time per step", "Peak memory"), rows)
