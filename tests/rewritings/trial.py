"""From a seed to a model, its rewriting and the outcome."""

import time
import warnings

import numpy as np

import cvxsliding
from tests import random_models
from tests.random_conic_models import ConicDraw
from tests.rewritings.reference import find_reference
from tests.rewritings.rewrite import ADDITIONS, RESPELLINGS, Rewriting
from tests.rewritings.verdict import UNSOLVED, WRONG, verdict
from tests.user_models import MODELS

FAMILIES = ("user", "random", "conic")
NO_REFERENCE = "no reference"
# These seeds are known for a fault that an addition could mask, so they draw none.
WITHOUT_ADDITIONS = {
    *(200, 273, 1217, 1238, 1532, 10022, 10580, 10742, 13844, 14012, 20851, 20963, 22137, 22847),
    *(23102, 23768, 24128, 30239, 61049, 64513, 200372, 300012, 300241, 300511, 300529, 300569),
    *(320115, 320186, 320225),
}


class Trial:
    """Of six seeds, one takes a user model and two a conic one. Half combine several respellings.

    Each addition joins one seed in eight.
    """

    def __init__(self, seed, ways=None, without=()):
        self.seed = seed
        self.family = "user" if seed % 6 == 0 else "conic" if seed % 3 == 2 else "random"
        if self.family == "user":
            self.name = list(MODELS)[seed // 6 % len(MODELS)]
            self.build = MODELS[self.name]
        else:
            self.name = f"{self.family} {seed}"
            draws = ConicDraw if self.family == "conic" else random_models.Draw
            self.build = lambda: random_models.build(seed, draws=draws)[0]
        ways = _drawn_ways(seed) if ways is None else ways
        self.ways = [way for way in ways if way not in without]

    def __str__(self):
        return f"seed {self.seed} ({self.name}; {', '.join(self.ways) or 'as written'})"

    def rewriting(self, references):
        """None without a reference. `references` keeps them by the model's name."""
        problem = self.build()
        if self.name not in references:
            references[self.name] = find_reference(problem)
        if (reference := references[self.name]) is None:
            return None
        return Rewriting(problem, reference, self.ways, np.random.default_rng([self.seed, 3]))

    def run(self, references, seconds=5.0, verbose=False, **options):
        """The outcome and its reason. The limit is on processor time, so load does not matter.

        With `seconds=None`, only the solve's `options` limit it, and no clock does.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if (rewriting := self.rewriting(references)) is None:
                return NO_REFERENCE, "Clarabel's runs fail or disagree"
            if seconds is not None:
                end = time.process_time() + seconds
                options["callback"] = lambda _: time.process_time() > end
                options["time_limit"] = 10 * seconds
            try:
                rewriting.problem.solve(method="rf_sliding", verbose=verbose, **options)
            except cvxsliding.UnsupportedProblemError as error:
                return UNSOLVED, f"refused: {error}"
            except Exception as error:
                if verbose:
                    raise
                return WRONG, f"raised {error!r}"
            return verdict(rewriting)


def _drawn_ways(seed):
    rng = np.random.default_rng([seed, 2])
    count = rng.choice([1, 1, 1, 1, 2, 2, 3, 5])
    ways = [RESPELLINGS[position] for position in sorted(rng.permutation(len(RESPELLINGS))[:count])]
    if seed in WITHOUT_ADDITIONS:
        return ways
    rng = np.random.default_rng([seed, 4])
    return ways + [way for way in ADDITIONS if rng.random() < 1 / 8]
