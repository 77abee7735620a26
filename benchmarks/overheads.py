"""Fixed costs: small models, the import, and the first call of a compiled kernel."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks.contestants import OURS, timed
from benchmarks.tables import table
from tests.user_models import MODELS

_IMPORT = """
import time, cvxpy
started = time.perf_counter()
import cvxsliding
print(time.perf_counter() - started)
"""
_FIRST_CALL = """
from benchmarks.contestants import OURS, timed, workloads
first, second = workloads.{0}(), workloads.{0}()
print(timed(lambda: first.solve(method=OURS)) - timed(lambda: second.solve(method=OURS)))
"""


def _printed_seconds(program: str, **environment: str) -> float:
    command, root = [sys.executable, "-c", program], Path(__file__).parents[1]
    return float(subprocess.check_output(command, cwd=root, env=os.environ | environment))


def _small_model_ratios(repeats: int) -> dict[str, float]:
    def best(name: str, **keywords: str) -> float:
        problems = [MODELS[name]() for _ in range(repeats)]
        return min(timed(lambda problem=one: problem.solve(**keywords)) for one in problems)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {name: best(name, method=OURS) / best(name, solver=cp.CLARABEL) for name in MODELS}


def main(quick: bool) -> str:
    ratios = _small_model_ratios(1 if quick else 5)
    worst = max(ratios, key=ratios.__getitem__)
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode, so the run that writes it does not count.
        imports = [
            _printed_seconds(_IMPORT, PYTHONDONTWRITEBYTECODE="", PYTHONPYCACHEPREFIX=cache)
            for _ in range(2 if quick else 6)
        ][1:]
    rows = [
        (
            f"Time over Clarabel's on {len(ratios)} small models",
            f"median {np.median(list(ratios.values())):.2f}, worst {ratios[worst]:.1f} ({worst})",
        ),
        ("Importing cvxsliding after cvxpy", f"{np.median(imports):.3f} s"),
    ]
    for kernel, name in (("1-D total variation", "paper_fused_lasso"), ("sparse h", "tv_denoise")):
        with tempfile.TemporaryDirectory() as cache:
            compiling, loading = (
                _printed_seconds(_FIRST_CALL.format(name), NUMBA_CACHE_DIR=cache) for _ in range(2)
            )
        figures = f"{compiling:.1f} s once to compile, then {loading:.1f} s in each process"
        rows.append((f"First call of the kernel for {kernel}", figures))
    return table(("Cost", "Measured"), rows)
