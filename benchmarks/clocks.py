"""Measures of time and memory."""

import threading
import time
import tracemalloc
from collections.abc import Callable

import psutil

Run = Callable[[], object]
OURS = "rf_sliding"


def timed(run: Run) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def resident_growth(run: Run) -> tuple[float, int]:
    """The seconds that a run takes, and how far it raises the resident memory."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        seconds = timed(run)
    finally:
        done.set()
        watcher.join()
    return seconds, max(*samples, process.memory_info().rss) - samples[0]


def traced_peak(run: Run) -> int:
    """The most bytes that Python and NumPy hold at once for a run."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
