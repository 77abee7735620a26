"""Solve many rewritten models, and print each failure and the shares of the outcomes.

python -m tests.rewritings 5000 --jobs 2 --cache references.pickle
python -m tests.rewritings --only 1234 --ways translated idle
"""

import argparse
import hashlib
import inspect
import multiprocessing
import pickle
import sys
import time
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

from tests import random_conic_models, random_models, user_models
from tests.rewritings import reference
from tests.rewritings.rewrite import ADDITIONS, WAYS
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
    parser.add_argument("--without", nargs="+", choices=WAYS, default=(), help="ways to leave out")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument("--models", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--verbose", action="store_true", help="show each solve's progress")
    parser.add_argument(
        "--time-limit", type=float, default=5.0, help="processor seconds for each solve"
    )
    parser.add_argument("--cache", type=Path, help="a file that keeps Clarabel's answers")
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error(f"--jobs counts processes, so it must be at least 1, not {options.jobs}")
    return options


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


def groups(trial):
    """Return the rows of the table in which a trial counts."""
    additions = [way for way in trial.ways if way in ADDITIONS]
    alone = "combined" if len(trial.ways) > 1 else "".join(trial.ways) or "as written"
    return [*(additions or [alone]), trial.family, "all"]


def run_seed(options, task):
    """Return the outcome, its reason, the references now known and the processor time."""
    seed, references = task
    started = time.process_time()
    trial = Trial(seed, options.ways, options.without)
    outcome, reason = trial.run(references, options.time_limit, options.verbose)
    return outcome, reason, references, time.process_time() - started


def run_all(options, trials, references):
    """Yield what `run_seed` returns for each trial, in order."""
    run = partial(run_seed, options)
    tasks = (
        (trial.seed, {trial.name: references[trial.name]} if trial.name in references else {})
        for trial in trials
    )
    if options.jobs == 1:
        yield from map(run, tasks)
        return
    with multiprocessing.Pool(options.jobs) as pool:
        yield from pool.imap(run, tasks)


def main():
    options = arguments()
    has_cache = options.cache and options.cache.exists()
    cached = pickle.loads(options.cache.read_bytes()) if has_cache else {}
    references = cached.get(fingerprint(), {})
    seeds = options.only or range(options.start, options.start + options.count)
    trials = [Trial(seed, options.ways, options.without) for seed in seeds]
    trials = [trial for trial in trials if trial.family in options.models]
    counts = defaultdict(Counter)
    total_seconds = 0.0
    try:
        for trial, result in zip(trials, run_all(options, trials, references), strict=True):
            outcome, reason, found, seconds = result
            references.update(found)
            total_seconds += seconds
            for name in groups(trial):
                counts[name][outcome] += 1
            if options.only or outcome not in (SOLVED, NO_REFERENCE):
                print(f"{outcome:9}{trial}: {reason}", flush=True)
    finally:
        if options.cache:
            options.cache.write_bytes(pickle.dumps({fingerprint(): references}))
        print_shares(counts)
        print(f"{total_seconds:.0f} s of processor time.")
    return 1 if counts["all"][WRONG] else 0


if __name__ == "__main__":
    sys.exit(main())
