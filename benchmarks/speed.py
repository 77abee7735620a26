"""Every workload against its peers, each run under a cap on time and memory."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import psutil

from benchmarks.contestants import CONIC, DEDICATED, OURS
from benchmarks.tables import table
from benchmarks.workloads import WORKLOADS

Record = dict[str, Any]
MEMORY_CAP = 8e9


def run_capped(name: str, solver: str, seconds: float, repeats: int) -> Record:
    command = [sys.executable, "-m", "benchmarks.contestants", name, solver, str(repeats)]
    child = psutil.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[1])
    started = time.perf_counter()
    while child.poll() is None:
        elapsed = time.perf_counter() - started
        try:
            is_too_large = child.memory_info().rss > MEMORY_CAP
        except psutil.NoSuchProcess:
            break
        if is_too_large or elapsed > seconds:
            child.kill()
            child.wait()
            # Imports and building the problem take under three of those seconds.
            return {"status": "memory cap" if is_too_large else "time cap", "seconds": elapsed - 3}
        time.sleep(0.1)
    lines = child.communicate()[0].splitlines()
    if child.returncode:
        return {"status": "failed", "seconds": time.perf_counter() - started}
    return json.loads(lines[-1])


def _cell(record: Record) -> str:
    if "error" not in record:
        return f"{record['status']} at {record['seconds']:.0f} s"
    status = "" if record["status"] == "optimal" else f" ({record['status']})"
    return (
        f"{record['seconds']:.3g} s, {record['error']:.0e}, "
        f"{record['resident_bytes'] / 1e6:.0f} MB{status}"
    )


def _fastest(records: dict[str, Record], solvers: tuple[str, ...]) -> Record:
    """Among those that finished, if any did. Otherwise the time is a lower bound."""
    runs = [records[solver] for solver in solvers]
    finished = [run for run in runs if "error" in run]
    return min(finished or runs, key=lambda run: run["seconds"])


def report(results: dict[str, dict[str, Record]]) -> str:
    """Each solver's cell holds its time, its true error and the growth of its memory."""
    times, dedicated, details = [], [], []
    for name, records in results.items():
        ours, conic = records[OURS], _fastest(records, CONIC)
        ratio = f"{'' if 'error' in conic else 'over '}{conic['seconds'] / ours['seconds']:.1f}x"
        is_solved = ours["status"] == "optimal"
        times.append((name, *(_cell(records[s]) for s in (OURS, *CONIC)), ratio * is_solved))
        dedicated += [
            (name, s, _cell(records[s]), f"{records[s]['seconds'] / ours['seconds']:.1f}x")
            for s in DEDICATED.get(name, ())
        ]
        if is_solved:
            counts = (ours[key] for key in ("gradients", "inner", "newton"))
            sizes = (f"{ours[key] / 1e6:.1f} MB" for key in ("traced_bytes", "data_bytes"))
            details.append((name, f"{ours['first_seconds']:.2f} s", *counts, *sizes))
    counted = ("Gradients", "Inner steps", "Newton steps", "Peak memory", "Largest array")
    return "\n\n".join(
        [
            table(("Workload", OURS, "SCS", "Clarabel", "Speed-up"), times),
            table(("Workload", "Solver", "Result", "Speed-up"), dedicated),
            table(("Workload", "First call", *counted), details),
        ]
    )


def chart(results: dict[str, dict[str, Record]], path: Path) -> None:
    figure, ax = plt.subplots(figsize=(8, 4.6), layout="constrained")
    for row, (name, records) in enumerate(results.items()):
        ours, conic = records[OURS], _fastest(records, CONIC)
        ax.plot([ours["seconds"], conic["seconds"]], [row, row], color="0.85", zorder=0)
        ax.plot(ours["seconds"], row, "o", color="C0", label="rf_sliding")
        style, label = (
            ("s", "faster of SCS and Clarabel")
            if "error" in conic
            else (">", "both stopped at a cap")
        )
        ax.plot(conic["seconds"], row, style, color="C1", label=label)
        if name in DEDICATED:
            seconds = _fastest(records, DEDICATED[name])["seconds"]
            ax.plot(seconds, row, "D", color="C2", label="fastest dedicated solver")
    ax.set(xscale="log", xlabel="wall time of the whole solve (s)")
    ax.set_yticks(np.arange(len(results)), list(results))
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=110)


def main(quick: bool, folder: Path) -> str:
    results: dict[str, dict[str, Record]] = {}
    for name in WORKLOADS:
        results[name] = {}
        for solver in (OURS, *CONIC, *DEDICATED.get(name, ())):
            cap = 6 if quick and solver in CONIC else 105
            results[name][solver] = record = run_capped(name, solver, cap, 1 if quick else 9)
            print(f"{name:24}{solver:14}{_cell(record)}", file=sys.stderr, flush=True)
    (folder / "speed.json").write_text(json.dumps(results, indent=1))
    chart(results, folder / "speed.png")
    return report(results)
