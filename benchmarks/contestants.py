"""One solver on one workload, in a process of its own. Prints a JSON record.

python -m benchmarks.contestants WORKLOAD SOLVER REPEATS
"""

import json
import sys
import threading
import time
import tracemalloc
import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import psutil

import cvxsliding  # noqa: F401
from benchmarks import workloads

OURS = "rf_sliding"
CONIC = ("SCS", "CLARABEL")
DEDICATED = {"lasso": ("skglm", "scikit-learn"), "slope_regression": ("sortedl1",)}
ACCURACY = 1e-6
# No further repeat starts once the runs so far have taken this long.
_REPEAT_SECONDS = 6.0

Run = Callable[[], None]


def _dedicated(problem: cp.Problem, solver: str, tol: float) -> Run:
    design, target = workloads.sparse_regression(1000, 5000)
    weight = workloads.sparse_regression_weight(design, target)
    if solver == "sortedl1":
        from sortedl1 import Slope

        levels = workloads.slope_levels(design, target)
        estimator = Slope(lam=levels, alpha=1.0, fit_intercept=False, tol=tol)
    elif solver == "skglm":
        from skglm import Lasso

        estimator = Lasso(alpha=weight, fit_intercept=False, tol=tol)
    else:
        from sklearn.linear_model import Lasso

        estimator = Lasso(alpha=weight, fit_intercept=False, tol=tol, max_iter=100_000)

    def run() -> None:
        problem.variables()[0].value = np.ravel(estimator.fit(design, target).coef_)

    return run


def _prepare(name: str, solver: str, tol: float) -> tuple[cp.Problem, Run]:
    problem = workloads.WORKLOADS[name]()
    if solver == OURS:
        return problem, lambda: problem.solve(method=OURS)
    if solver in CONIC:
        return problem, lambda: problem.solve(solver=solver)
    return problem, _dedicated(problem, solver, tol)


def _error(name: str, problem: cp.Problem) -> float:
    return float(abs(problem.objective.value / workloads.OPTIMA[name] - 1))


def _loosest_tolerance(name: str, solver: str) -> float:
    """Dedicated solvers measure `tol` in their own ways, so each gets the best that suffices."""
    for tol in 10.0 ** -np.arange(1, 10):
        problem, run = _prepare(name, solver, tol)
        run()
        if _error(name, problem) <= ACCURACY:
            break
    return float(tol)


def _resident_growth(run: Run) -> tuple[float, int]:
    """The seconds that a run takes, and how far it raises the resident memory."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    seconds = timed(run)
    done.set()
    watcher.join()
    return seconds, max(*samples, process.memory_info().rss) - samples[0]


def timed(run: Callable[[], object]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def traced_peak(run: Callable[[], object]) -> int:
    """The most bytes that Python and NumPy hold at once for a run."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measure(name: str, solver: str, repeats: int) -> dict[str, object]:
    tol = ACCURACY if solver in (OURS, *CONIC) else _loosest_tolerance(name, solver)
    problem, run = _prepare(name, solver, tol)
    first, resident = _resident_growth(run)
    times: list[float] = []
    while len(times) < repeats and first + sum(times) < _REPEAT_SECONDS:
        problem, run = _prepare(name, solver, tol)
        times.append(timed(run))
    record = {
        "status": problem.status or "optimal",
        "seconds": float(np.median(times or [first])),
        "first_seconds": first,
        "error": _error(name, problem),
        "violation": max((float(np.max(c.violation())) for c in problem.constraints), default=0.0),
        "resident_bytes": resident,
    }
    if solver == OURS:
        stats = problem.solver_stats.extra_stats
        record |= {
            "gradients": stats.gradient_evals,
            "inner": stats.inner_iters,
            "newton": stats.newton_steps,
            "data_bytes": max(getattr(c.value, "nbytes", 0) for c in problem.constants()),
            "traced_bytes": traced_peak(_prepare(name, solver, tol)[1]),
        }
    return record


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
