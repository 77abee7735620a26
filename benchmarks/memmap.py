"""A lasso on a float32 file several times larger than a cap on the process's memory. Linux only.

The cap is RLIMIT_DATA, which counts all that the process allocates and not the mapped file.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxsliding
from benchmarks.clocks import OURS, timed, traced_peak
from benchmarks.tables import table

_CAP, _COLUMNS, _PANEL, _WEIGHT = 600_000_000, 2000, 2000, 0.02


def _write(folder: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(_COLUMNS) * (rng.random(_COLUMNS) < 0.05)
    target = rng.standard_normal(rows)
    with open(folder / "design", "wb") as file:
        for start in range(0, rows, _PANEL):
            panel = rng.standard_normal((_PANEL, _COLUMNS), dtype=np.float32)
            panel[:, 1:] += 0.5 * panel[:, :-1]
            target[start : start + _PANEL] += panel @ truth
            panel.tofile(file)
    np.save(folder / "target.npy", target)


def _duality_gap(design: np.ndarray, target: np.ndarray, x: np.ndarray) -> float:
    """The lasso's own relative gap, as a check that owes nothing to the solver."""
    residual, slopes = np.empty(len(target)), np.zeros(len(x))
    for start in range(0, len(target), _PANEL):
        rows = slice(start, start + _PANEL)
        residual[rows] = target[rows] - design[rows] @ x
        slopes += residual[rows] @ design[rows] / len(target)
    dual = residual * min(1.0, _WEIGHT / np.abs(slopes).max())
    lower = dual @ (target - dual / 2) / len(target)
    return 1 - lower / (np.mean(residual**2) / 2 + _WEIGHT * np.abs(x).sum())


def _solve_under_the_cap(folder: Path) -> list[object]:
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (_CAP, _CAP))
    target = np.load(folder / "target.npy")
    design = np.memmap(folder / "design", np.float32, "r", shape=(len(target), _COLUMNS))
    x, wrapped = cp.Variable(_COLUMNS), cvxsliding.operator(design)
    fit = cp.sum_squares(wrapped @ x - target) / (2 * len(target))
    problem, times = cp.Problem(cp.Minimize(fit + _WEIGHT * cp.norm1(x))), []
    peak = traced_peak(lambda: times.append(timed(lambda: problem.solve(method=OURS))))
    return [
        f"{len(target):,} x {_COLUMNS:,}, {design.nbytes / 1e9:.1f} GB",
        f"{_CAP / 1e6:.0f} MB",
        problem.status,
        f"{_duality_gap(design, target, x.value):.0e}",
        wrapped._map.passes,
        f"{peak / 1e6:.0f} MB",
        f"{times[0]:.0f} s",
    ]


def main(quick: bool) -> str:
    if sys.platform != "linux":
        return "Skipped: the memory cap needs Linux."
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), 20_000 if quick else 400_000)
        command = [sys.executable, "-m", "benchmarks.memmap", folder]
        row = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
    return table(("Data", "Cap", "Status", "Duality gap", "Passes", "Peak memory", "Time"), [row])


if __name__ == "__main__":
    print(json.dumps(_solve_under_the_cap(Path(sys.argv[1]))))
