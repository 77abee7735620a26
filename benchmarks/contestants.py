"""One solver on one workload, in a process of its own that is stopped at a cap."""

import multiprocessing
import time
import warnings
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import cvxpy as cp
import numpy as np
import psutil

import cvxsliding  # noqa: F401
from benchmarks.catalogue import OPTIMA, WORKLOADS
from benchmarks.clocks import OURS, resident_growth, timed
from benchmarks.specialists import SPECIALISTS

Record = dict[str, Any]
CONIC = ("CLARABEL", "SCS")
SPECIALIST = "specialist"
ACCURACY = 1e-6
MEMORY_CAP = 8e9
# No further repeat starts once the solves so far have taken this long.
_REPEAT_SECONDS = 1.0


def _error(name: str, problem: cp.Problem) -> float:
    return float(abs(problem.objective.value / OPTIMA[name] - 1))


def _through_cvxpy(name: str, solver: str, repeats: int, pipe: Connection) -> Record:
    keywords = {"method": OURS} if solver == OURS else {"solver": solver}
    if solver != OURS:  # loads the solver's library
        cp.Problem(cp.Minimize(cp.abs(cp.Variable()))).solve(**keywords)
    problem = WORKLOADS[name]()
    pipe.send("started")
    first, resident = resident_growth(partial(problem.solve, **keywords))
    pipe.send("ended")
    # Our first or second solve may load compiled kernels, which a peer has loaded already.
    least = min(repeats, 3) if solver == OURS and first < 5 * _REPEAT_SECONDS else 0
    times: list[float] = []
    while len(times) < least or (
        len(times) < repeats and first * (not least) + sum(times) < _REPEAT_SECONDS
    ):
        problem = WORKLOADS[name]()
        times.append(timed(partial(problem.solve, **keywords)))
    record = {
        "status": problem.status,
        "seconds": float(np.median(times or [first])),
        "first_seconds": first,
        "error": _error(name, problem),
        "violation": max((float(np.max(c.violation())) for c in problem.constraints), default=0.0),
        "resident_bytes": resident,
    }
    if solver == OURS:
        stats = problem.solver_stats.extra_stats
        record["counts"] = [
            int(stats.gradient_evals),
            int(stats.inner_iters),
            int(stats.newton_steps),
        ]
    return record


def _specialist(name: str, repeats: int) -> Record:
    """Each reads `tol` in its own way, so it gets the loosest that suffices. That warms it up."""
    problem, (estimator, design, target) = WORKLOADS[name](), SPECIALISTS[name][1]()
    (variable,) = problem.variables()

    def error_at(tol: float) -> float:
        estimator.set_params(tol=tol).fit(design, target)
        variable.value = estimator.coef_.T.reshape(variable.shape)
        return _error(name, problem)

    for tol in (factor * 10.0**-digits for digits in range(10) for factor in (1, 0.5, 0.2)):
        if (error := error_at(tol)) <= ACCURACY:
            break
    times: list[float] = []
    while len(times) < repeats and sum(times) < _REPEAT_SECONDS:
        times.append(timed(partial(estimator.fit, design, target)))
    return {"status": "optimal", "seconds": float(np.median(times)), "error": error, "tol": tol}


def _measure(name: str, solver: str, repeats: int, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    try:
        if solver == SPECIALIST:
            pipe.send(_specialist(name, repeats))
        else:
            pipe.send(_through_cvxpy(name, solver, repeats, pipe))
    except Exception as error:
        pipe.send({"status": "failed", "reason": repr(error)})


def _processes() -> Any:
    """Forking from a server that has done the imports saves a second for each run."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    return context


def _watch(process: psutil.Process, pipe: Connection, cap: float) -> Record:
    started = None
    while True:
        if pipe.poll(0.05):
            if isinstance(message := pipe.recv(), dict):
                return message
            started = time.perf_counter() if message == "started" else None
        elif started is not None:
            seconds = time.perf_counter() - started
            if seconds > cap:
                return {"status": "time cap", "seconds": seconds}
            if process.memory_info().rss > MEMORY_CAP:
                return {"status": "memory cap", "seconds": seconds}


def run_capped(name: str, solver: str, cap: float, repeats: int) -> Record:
    """The cap is on the first solve. A run that it stops has no error, and a failed one no time."""
    context = _processes()
    near, far = context.Pipe(duplex=False)
    child = context.Process(target=_measure, args=(name, solver, repeats, far))
    child.start()
    far.close()
    try:
        return _watch(psutil.Process(child.pid), near, cap)
    except (EOFError, psutil.NoSuchProcess):
        return {"status": "failed", "reason": "the process died"}
    finally:
        child.kill()
        child.join()
