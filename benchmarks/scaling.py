"""Time per step and memory, at one size and with ten times the data or the length."""

from functools import partial

from benchmarks import field, horizons, workloads
from benchmarks.clocks import OURS, timed, traced_peak
from benchmarks.settings import Settings
from benchmarks.tables import table

# The builder, its arguments at both sizes, and the step in which most of the time goes.
_CASES = {
    builder.__name__: (builder, small, large, step)
    for builder, small, large, step in [
        (workloads.paper_fused_lasso, (950, 310), (3000, 1000), "gradient"),
        (workloads.sector_portfolio, (1000,), (3160,), "gradient"),
        (workloads.tv_denoise, (81,), (256,), "inner step"),
        (workloads.trend_filter, (5000,), (50_000,), "Newton step"),
        (field.battery_dispatch, (876,), (8760,), "Newton step"),
        (horizons.battery_cumsum, (876,), (8760,), "Newton step"),
        (horizons.rocket_landing, (100,), (1000,), "Newton step"),
        (horizons.derivative, (3000,), (30_000,), "Newton step"),
        (field.text_lasso, (2000, 5000), (20_000, 50_000), "sweep"),
        (field.text_svm, (2000, 5000), (20_000, 50_000), "sweep"),
    ]
}
_COUNTS = {
    "gradient": "gradient_evals",
    "inner step": "inner_iters",
    "sweep": "inner_iters",
    "Newton step": "newton_steps",
}
_TIME_LIMIT = 10.0


def _measure(name: str, size: tuple[int, ...]) -> tuple[int, float, int] | str:
    """The count of steps, the seconds for each and the peak in bytes, or why there are none."""
    builder, *_, step = _CASES[name]
    times: list[float] = []
    while len(times) < 3 and sum(times) < 1.5:
        problem = builder(*size)
        times.append(timed(partial(problem.solve, method=OURS, time_limit=_TIME_LIMIT)))
    if problem.status != "optimal":
        return problem.status
    if not (count := getattr(problem.solver_stats.extra_stats, _COUNTS[step])):
        return f"solved without a {step}"
    return count, min(times) / count, traced_peak(partial(builder(*size).solve, method=OURS))


def _row(name: str) -> list[str]:
    _, *sizes, step = _CASES[name]
    results = [_measure(name, size) for size in sizes]
    for result in results:
        if isinstance(result, str):
            return [step, result, "", ""]
    counts, times, peaks = zip(*results, strict=True)
    return [
        step,
        "{} to {}".format(*counts),
        f"{1e3 * times[0]:.3g} to {1e3 * times[1]:.3g} ms ({times[1] / times[0]:.1f}x)",
        f"{peaks[0] / 1e6:.1f} to {peaks[1] / 1e6:.1f} MB ({peaks[1] / peaks[0]:.1f}x)",
    ]


def main(settings: Settings) -> str:
    rows = settings.merged("scaling", _CASES, lambda name, _: _row(name))
    header = ("Workload", "Step", "Steps", "Time per step", "Peak memory")
    return table(header, [(name, *row) for name, row in rows.items()])
