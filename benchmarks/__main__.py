"""Runs the benchmarks, prints their tables, and saves them with the charts."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks import memmap, overheads, paper, resolves, scaling, speed

_FOLDER = Path("benchmark-results")
_PARTS = {
    "speed": lambda quick: speed.main(quick, _FOLDER),
    "overheads": overheads.main,
    "resolves": resolves.main,
    "scaling": scaling.main,
    "memmap": memmap.main,
    "paper": lambda quick: paper.main(quick, _FOLDER),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(_PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="fewer repeats and shorter caps")
    arguments = parser.parse_args()
    for unknown in set(arguments.parts) - set(_PARTS):
        parser.error(f"there is no part {unknown!r}; choose from {', '.join(_PARTS)}")
    _FOLDER.mkdir(exist_ok=True)
    packages = (f"{name} {version(name)}" for name in ("cvxpy", "numpy", "scs", "clarabel"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {', '.join(packages)}")
    for name in arguments.parts or _PARTS:
        report = _PARTS[name](arguments.quick)
        (_FOLDER / f"{name}.md").write_text(report + "\n")
        print(f"\n## {name}\n\n{report}", flush=True)


if __name__ == "__main__":
    main()
