"""What a person waits for: small models, the import, a first solve and a control loop's step."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks import workloads
from benchmarks.clocks import OURS, timed
from benchmarks.horizons import ControlLoop
from benchmarks.settings import Settings
from benchmarks.tables import table
from tests.user_models import MODELS

Row = tuple[str, str]
_BOTH = ({"method": OURS}, {"solver": cp.CLARABEL})
_IMPORT = """
import time, cvxpy
started = time.perf_counter()
import cvxsliding
print(time.perf_counter() - started)
"""
_FIRST_SOLVE = """
import cvxsliding
from benchmarks import workloads
from benchmarks.clocks import OURS, timed
first, second = workloads.{0}(), workloads.{0}()
print(timed(lambda: first.solve(method=OURS)) - timed(lambda: second.solve(method=OURS)))
"""


def _printed_seconds(program: str, **environment: str) -> float:
    command, root = [sys.executable, "-c", program], Path(__file__).parents[1]
    return float(subprocess.check_output(command, cwd=root, env=os.environ | environment))


def _small_models(repeats: int) -> Row:
    ratios = {}
    for name, build in MODELS.items():
        ours, conic = (
            min(timed(partial(build().solve, **keywords)) for _ in range(repeats))
            for keywords in _BOTH
        )
        ratios[name] = ours / conic
    worst = max(ratios, key=ratios.__getitem__)
    return (
        f"Time over Clarabel's on {len(ratios)} small models",
        f"median {np.median(list(ratios.values())):.2f}, worst {ratios[worst]:.1f} ({worst})",
    )


def _import(repeats: int) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode, so the run that writes it does not count.
        times = [
            _printed_seconds(_IMPORT, PYTHONDONTWRITEBYTECODE="", PYTHONPYCACHEPREFIX=cache)
            for _ in range(1 + repeats)
        ]
    return "Importing cvxsliding after cvxpy", f"{np.median(times[1:]):.3f} s"


def _first_solve(name: str, repeats: int) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        program = _FIRST_SOLVE.format(name)
        times = [_printed_seconds(program, NUMBA_CACHE_DIR=cache) for _ in range(1 + repeats)]
    return (
        f"A process's first solve of {name}, beyond its second",
        f"{np.median(times[1:]):.2f} s, and {times[0]:.2f} s once after installing",
    )


def _control_step(repeats: int) -> Row:
    loops, times = [ControlLoop() for _ in _BOTH], np.zeros((1 + 20 * repeats, 2))
    for step in times:
        for position, (loop, keywords) in enumerate(zip(loops, _BOTH, strict=True)):
            step[position] = timed(partial(loop.problem.solve, **keywords))
            assert loop.problem.status == cp.OPTIMAL
            loop.advance()
    ours, conic = 1e3 * np.median(times[1:], axis=0)
    return (
        "A step of a control loop: 8 states, 3 inputs, 30 stages",
        f"{ours:.1f} ms, {ours / conic:.2f} times Clarabel's {conic:.1f} ms",
    )


def _sampled_run(repeats: int) -> Row:
    def best(**keywords: int) -> float:
        options = {"method": OURS, "algorithm": "rf_assgs", "epsilon": 1e-3, **keywords}
        problems = (workloads.paper_fused_lasso() for _ in range(min(repeats, 2)))
        return min(timed(partial(problem.solve, **options)) for problem in problems)

    exact, sampled = best(), best(batch_size=1)
    return (
        "`rf_assgs` on paper_fused_lasso with `batch_size=1`",
        f"{sampled:.2g} s, {sampled / exact:.1f} times the exact run's {exact:.2g} s",
    )


_COSTS = {
    "small_models": _small_models,
    "import": _import,
    "first_solve_paper_fused_lasso": partial(_first_solve, "paper_fused_lasso"),
    "first_solve_trend_filter": partial(_first_solve, "trend_filter"),
    "control_step": _control_step,
    "sampled_run": _sampled_run,
}


def main(settings: Settings) -> str:
    repeats = 1 if settings.quick else 3
    rows = settings.merged("overheads", _COSTS, lambda name, _: _COSTS[name](repeats))
    return table(("Cost", "Measured"), rows.values())
