"""The dense workloads on this checkout and on another, solved in turns so that noise hits both."""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.clocks import OURS, timed
from benchmarks.settings import Settings
from benchmarks.tables import table
from benchmarks.workloads import OPTIMA, WORKLOADS

_ROOT = Path(__file__).parents[1]
# No further pair of solves starts once those so far have taken this long.
_PAIR_SECONDS = 20.0
# After a solve, its BLAS threads spin for a while and would slow the other checkout.
_REST_SECONDS = 0.15


def _serve(checkout: str) -> None:
    """Solve each workload that the input names, and print the seconds and the error."""
    sys.path.insert(0, checkout)
    import cvxsliding  # noqa: F401

    warnings.simplefilter("ignore")
    for name in map(str.strip, sys.stdin):
        problem = WORKLOADS[name]()
        seconds = timed(partial(problem.solve, method=OURS))
        print(seconds, abs(problem.value / OPTIMA[name] - 1), flush=True)


def _server(checkout: Path) -> subprocess.Popen[str]:
    command = [sys.executable, "-m", __name__, str(checkout.resolve())]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=_ROOT)


def _solve(server: subprocess.Popen[str], name: str) -> list[float]:
    assert server.stdin and server.stdout
    time.sleep(_REST_SECONDS)
    print(name, file=server.stdin, flush=True)
    return [float(word) for word in server.stdout.readline().split()]


def _compare(name: str, servers: list[subprocess.Popen[str]], repeats: int) -> list[str]:
    errors = [_solve(server, name)[1] for server in servers]
    pairs: list[list[float]] = []
    while len(pairs) < repeats and np.sum(pairs) < _PAIR_SECONDS:
        pairs.append([_solve(server, name)[0] for server in servers])
    times = np.median(pairs, axis=0)
    cells = [f"{seconds:.3g} s ({error:.0e})" for seconds, error in zip(times, errors, strict=True)]
    return [*cells, f"{times[0] / times[1]:.2f}"]


def main(settings: Settings) -> str:
    assert settings.against
    with _server(_ROOT) as this, _server(settings.against) as other:
        repeats = 1 if settings.quick else 60
        rows = settings.merged(
            "checkouts", WORKLOADS, lambda name, _: _compare(name, [this, other], repeats)
        )
    header = ("Workload", "This checkout", "The other", "Ratio of times")
    return table(header, [(name, *row) for name, row in rows.items()])


if __name__ == "__main__":
    _serve(sys.argv[1])
