"""Solve many rewritten models, and print each failure and the shares of the outcomes.

python -m tests.rewritings 5000 --cache references.pickle
python -m tests.rewritings --only 1234 --ways translated idle
"""

import argparse
import hashlib
import inspect
import pickle
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

from tests import random_conic_models, random_models, user_models
from tests.rewritings import reference
from tests.rewritings.rewrite import WAYS
from tests.rewritings.trial import FAMILIES, NO_REFERENCE, Trial
from tests.rewritings.verdict import DOUBTFUL, SOLVED, UNSOLVED, WRONG

OUTCOMES = (SOLVED, UNSOLVED, WRONG, DOUBTFUL)


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("count", type=int, nargs="?", default=200, help="how many seeds")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--only", type=int, nargs="+", metavar="SEED", help="just these seeds")
    parser.add_argument("--ways", nargs="*", choices=WAYS, help="instead of the drawn ones")
    parser.add_argument("--models", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--verbose", action="store_true", help="show each solve's progress")
    parser.add_argument(
        "--time-limit", type=float, default=5.0, help="processor seconds for each solve"
    )
    parser.add_argument("--cache", type=Path, help="a file that keeps Clarabel's answers")
    return parser.parse_args()


def fingerprint():
    """Cached references hold only for the code that made them."""
    modules = random_models, random_conic_models, user_models, reference
    sources = map(inspect.getsource, modules)
    return hashlib.sha256("".join(sources).encode()).hexdigest()


def print_shares(counts):
    print(f"{'':12}{'models':>8}" + "".join(f"{outcome:>16}" for outcome in OUTCOMES))
    for name in [*WAYS, "combined", "as written", *FAMILIES, "all"]:
        if total := sum(counts[name][outcome] for outcome in OUTCOMES):
            cells = [f"{counts[name][one]} ({counts[name][one] / total:.1%})" for one in OUTCOMES]
            print(f"{name:12}{total:8}" + "".join(f"{cell:>16}" for cell in cells))
    print(f"{counts['all'][NO_REFERENCE]} more had no reference.")


def main():
    options, counts, started = arguments(), defaultdict(Counter), time.process_time()
    has_cache = options.cache and options.cache.exists()
    references = (pickle.loads(options.cache.read_bytes()) if has_cache else {}).get(
        fingerprint(), {}
    )
    try:
        for seed in options.only or range(options.start, options.start + options.count):
            trial = Trial(seed, options.ways)
            if trial.family not in options.models:
                continue
            outcome, reason = trial.run(references, options.time_limit, options.verbose)
            group = "combined" if len(trial.ways) > 1 else "".join(trial.ways) or "as written"
            for name in (group, trial.family, "all"):
                counts[name][outcome] += 1
            if options.only or outcome not in (SOLVED, NO_REFERENCE):
                print(f"{outcome:9}{trial}: {reason}", flush=True)
    finally:
        if options.cache:
            options.cache.write_bytes(pickle.dumps({fingerprint(): references}))
        print_shares(counts)
        print(f"{time.process_time() - started:.0f} s of processor time.")
    return 1 if counts["all"][WRONG] else 0


if __name__ == "__main__":
    sys.exit(main())
