"""The options of a solve, checked before any work is done."""

import difflib
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

ALGORITHMS = ("auto", "rf_sgs", "rf_assgs")
_PUBLISHED_ONLY = ("epsilon", "L", "mu", "delta0", "sigma", "batch_size")
# What other solvers call our options, in lower case. By spelling alone, `eps` is `epsilon`.
_SYNONYMS = {
    "tol": "eps eps_abs eps_rel abstol reltol feastol atol rtol tolerance tol_feas tol_gap_abs "
    "tol_gap_rel",
    "max_iters": "max_iter maxiter maxit iterationlimit",
    "time_limit": "timelimit time_limit_secs time_limit_sec max_time timeout",
}


@dataclass(frozen=True)
class Options:
    """The options of one solve. The manual describes each."""

    algorithm: str = "auto"
    tol: float = 1e-6
    max_iters: int = 100_000
    time_limit: float | None = None
    epsilon: float | None = None
    L: float | None = None
    mu: float | None = None
    delta0: float | None = None
    sigma: float | None = None
    batch_size: int | None = None
    seed: int = 0
    warm_start: bool = True
    verbose: bool = False
    callback: Callable[[Any], object] | None = None
    fallback: str | None = None

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        """Return the options that a call names. None stands for the default."""
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - set(known):
            meant = _likely_meaning(name, known, keywords.get("algorithm") in ALGORITHMS[1:])
            hint = f" Did you mean {meant!r}?" if meant else ""
            raise TypeError(
                f"rf_sliding has no option {name!r}.{hint} Its options are: {', '.join(known)}."
            )
        return cls(**{name: value for name, value in keywords.items() if value is not None})

    def __post_init__(self) -> None:
        self._require("algorithm", self.algorithm in ALGORITHMS, f"one of {ALGORITHMS}")
        self._require("tol", _is(self.tol, Real) and 0 < self.tol < 1, "a number between 0 and 1")
        for name in ("time_limit", "epsilon", "L", "mu", "delta0"):
            value = getattr(self, name)
            valid = _is(value, Real) and value > 0 and (name == "time_limit" or value < math.inf)
            self._require(name, valid, "a positive number")
        valid = self.sigma is not None and _is(self.sigma, Real) and 0 <= self.sigma < math.inf
        self._require("sigma", valid, "a number that is not negative")
        for name, least in (("max_iters", 1), ("batch_size", 1), ("seed", 0)):
            value = getattr(self, name)
            self._require(name, _is(value, Integral) and value >= least, f"an integer >= {least}")
        for name in ("warm_start", "verbose"):
            self._require(name, getattr(self, name) in (True, False), "True or False")
        self._require("callback", callable(self.callback), "a function of one argument")
        self._require("fallback", isinstance(self.fallback, str), 'a solver name, like "CLARABEL"')
        for name in _PUBLISHED_ONLY:
            if self.algorithm == "auto" and getattr(self, name) is not None:
                raise ValueError(
                    f"Option {name!r} belongs to the published algorithms. Pass it with "
                    'algorithm="rf_sgs" or algorithm="rf_assgs", or leave it out. '
                    "The accuracy of the default algorithm is set by 'tol'."
                )

    def _require(self, name: str, valid: bool, expected: str) -> None:
        value = getattr(self, name)
        if value is not None and not valid:
            raise ValueError(f"Option {name!r} must be {expected}, but is {value!r}.")


def _likely_meaning(name: str, known: list[str], is_published: bool) -> str | None:
    """Return the option that an unknown name may stand for, among those that would be accepted."""
    for option, synonyms in _SYNONYMS.items():
        if name.lower() in synonyms.split():
            return option
    accepted = [option for option in known if is_published or option not in _PUBLISHED_ONLY]
    return next(iter(difflib.get_close_matches(name, accepted, n=1)), None)


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
