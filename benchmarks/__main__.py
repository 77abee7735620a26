"""Runs the benchmarks, prints their tables, and saves them with the charts.

The rows of speed, checkouts, scaling and overheads merge with those of earlier runs.
"""

import argparse
import os
import platform
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import cvxsliding  # noqa: F401
from benchmarks import backtest, checkouts, memmap, overheads, paper, resolves, scaling, speed
from benchmarks.settings import Settings

_PARTS = {
    "speed": speed.main,
    "checkouts": checkouts.main,
    "overheads": overheads.main,
    "scaling": scaling.main,
    "resolves": lambda settings: resolves.main(settings.quick),
    "backtest": lambda settings: backtest.main(settings.quick),
    "memmap": lambda settings: memmap.main(settings.quick),
    "paper": lambda settings: paper.main(settings.quick, settings.folder),
}


def _arguments() -> tuple[list[str], Settings]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help=f"some of {', '.join(_PARTS)}; all by default")
    add("--names", nargs="+", default=[], help="measure only the rows that start with these")
    add("--quick", action="store_true", help="one repeat, and conic solvers get only the patience")
    add("--patience", type=float, default=2.0, help="the fewest seconds that a conic solver gets")
    add("--keep-peers", action="store_true", help="keep the saved times of other solvers")
    add("--against", type=Path, help="another checkout of the project, for the part checkouts")
    add("--folder", type=Path, default=Path("benchmark-results"), help="where results are saved")
    arguments = vars(parser.parse_args())
    parts, settings = arguments.pop("parts"), Settings(**arguments)
    for unknown in set(parts) - set(_PARTS):
        parser.error(f"there is no part {unknown!r}; choose from {', '.join(_PARTS)}")
    if "checkouts" in parts and not settings.against:
        parser.error("the part checkouts needs --against PATH")
    if settings.against and not (settings.against / "cvxsliding").is_dir():
        parser.error(f"{settings.against} is not a checkout: it has no folder cvxsliding")
    is_possible = {"checkouts": settings.against, "backtest": find_spec("cvxportfolio")}
    if "backtest" in parts and not is_possible["backtest"]:
        parser.error('the part backtest needs pip install "cvxsliding[libraries]"')
    return parts or [part for part in _PARTS if is_possible.get(part, True)], settings


def main() -> None:
    parts, settings = _arguments()
    warnings.simplefilter("ignore")
    settings.folder.mkdir(parents=True, exist_ok=True)
    packages = (f"{name} {version(name)}" for name in ("cvxpy", "numpy", "scs", "clarabel"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {', '.join(packages)}")
    for name in parts:
        report = _PARTS[name](settings)
        (settings.folder / f"{name}.md").write_text(report + "\n")
        print(f"\n## {name}\n\n{report}", flush=True)


if __name__ == "__main__":
    main()
