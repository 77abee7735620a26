"""Every workload against SCS, Clarabel and its specialist."""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.catalogue import CONIC_TARGETS, SPECIALIST_TARGETS, WORKLOADS
from benchmarks.clocks import OURS
from benchmarks.contestants import ACCURACY, CONIC, SPECIALIST, Record, run_capped
from benchmarks.settings import Settings
from benchmarks.specialists import SPECIALISTS
from benchmarks.tables import table

Race = dict[str, Record]
_OUR_CAP = 20.0


def _is_solved(record: Record) -> bool:
    return record["status"] == "optimal" and record["error"] <= ACCURACY


def race(name: str, saved: Race | None, settings: Settings) -> Race:
    """A conic solver runs until it has lost by the target, or to the other conic solver."""
    repeats = 1 if settings.quick else 5
    records = {OURS: run_capped(name, OURS, _OUR_CAP, repeats)}
    if saved and settings.keep_peers:
        records = saved | records
    else:
        needed = (
            CONIC_TARGETS.get(name, 0) * records[OURS]["seconds"]
            if _is_solved(records[OURS])
            else 0
        )
        cap = max(settings.patience, 0 if settings.quick else 1.02 * needed)
        for solver in CONIC:
            records[solver] = record = run_capped(name, solver, cap, repeats)
            cap = min(cap, record.get("first_seconds", cap))
        if name in SPECIALISTS:
            records[SPECIALIST] = run_capped(name, SPECIALIST, math.inf, repeats)
    print(" | ".join(_row(name, records)), file=sys.stderr, flush=True)
    return records


def _figure(number: float) -> str:
    """Two digits, or all those before the point."""
    return f"{number:.0f}" if number >= 10 else f"{number:.2g}"


def _cell(record: Record) -> str:
    if "seconds" not in record:
        return record["status"]
    seconds = f"{_figure(record['seconds'])} s"
    if "error" not in record:
        return f"over {seconds}" + " (memory cap)" * (record["status"] == "memory cap")
    status = "" if record["status"] == "optimal" else f", {record['status']}"
    return f"{seconds} ({record['error']:.0e}{status})"


def _fastest_conic(records: Race) -> Record | None:
    """If it was stopped, its time is a lower bound. Running out of memory is never faster."""
    runs = [records[solver] for solver in CONIC if "seconds" in records[solver]]
    return min(runs, key=lambda run: (run["status"] == "memory cap", run["seconds"]), default=None)


def _speed_up(ours: Record, peer: Record | None, target: float | None) -> str:
    ratio = "-"
    if peer and "seconds" in peer and ours["status"] == "optimal":
        ratio = "over " * ("error" not in peer) + f"{_figure(peer['seconds'] / ours['seconds'])}x"
    return ratio + (f" ({target:g}x)" if target else "")


def _row(name: str, records: Race) -> list[str]:
    ours = records[OURS]
    row = [name, *(_cell(records[solver]) for solver in (OURS, *CONIC))]
    row.append(_speed_up(ours, _fastest_conic(records), CONIC_TARGETS.get(name)))
    if SPECIALIST not in records:
        return [*row, "", ""]
    peer = records[SPECIALIST]
    ratio = _speed_up(ours, peer, SPECIALIST_TARGETS.get(name))
    return [*row, f"{SPECIALISTS[name][0]}, {_cell(peer)}", ratio]


def report(results: dict[str, Race]) -> str:
    header = ("Workload", OURS, "Clarabel", "SCS", "Speed-up (target)", "Specialist")
    details = [
        (
            name,
            f"{_figure(ours['first_seconds'])} s",
            *ours["counts"],
            f"{ours['resident_bytes'] / 1e6:.0f} MB",
        )
        for name, records in results.items()
        if "counts" in (ours := records[OURS])
    ]
    counted = ("Gradients", "Inner steps", "Newton steps", "Memory")
    return "\n\n".join(
        [
            table((*header, "Speed-up (target)"), [_row(*item) for item in results.items()]),
            table(("Workload", "First call", *counted), details),
        ]
    )


def _marks(records: Race) -> list[tuple[float, str, str, str]]:
    """The time, marker, colour and label of each contestant."""
    marks, conic, peer = [], _fastest_conic(records), records.get(SPECIALIST, {})
    if "seconds" in (ours := records[OURS]):
        style = ("o", "C0", OURS) if ours["status"] == "optimal" else ("x", "C0", "unsolved")
        marks.append((ours["seconds"], *style))
    if conic and "error" in conic:
        marks.append((conic["seconds"], "s", "C1", "faster of SCS and Clarabel"))
    elif conic:
        marks.append((conic["seconds"], ">", "C1", "SCS and Clarabel, stopped unfinished"))
    if "seconds" in peer:
        marks.append((peer["seconds"], "D", "C2", "specialist"))
    return marks


def chart(results: dict[str, Race], path: Path) -> None:
    figure, ax = plt.subplots(figsize=(8, 1.5 + 0.22 * len(results)), layout="constrained")
    for row, records in enumerate(results.values()):
        marks = _marks(records)
        ax.plot([mark[0] for mark in marks], [row] * len(marks), color="0.85", zorder=0)
        for seconds, marker, colour, label in reversed(marks):
            ax.plot(seconds, row, marker, color=colour, label=label)
    ax.set(xscale="log", xlabel="wall time of the whole solve (s)", ylim=(len(results), -1))
    ax.set_yticks(np.arange(len(results)), list(results))
    ax.grid(axis="x", alpha=0.3)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=100)


def main(settings: Settings) -> str:
    results = settings.merged("speed", WORKLOADS, lambda name, saved: race(name, saved, settings))
    if results:
        chart(results, settings.folder / "speed.png")
    return report(results)
