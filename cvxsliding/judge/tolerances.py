"""Every number that decides a status."""

from dataclasses import dataclass

from cvxsliding.arrays import EPSILON

# The error of a computed sum, against its summands: the one meaning of "zero to rounding".
ROUNDING = 16 * EPSILON
# The standard deviation of that error, in units of the precision.
USUAL_ROUNDING = 1 / 8
# An objective is zero if moving x by this share of itself would change it by more than its value.
ZERO_SHARE = 1e-14
# Otherwise, the finest share of x that a solve is asked to resolve.
RESOLUTION = 1e-12
# What rounding leaves of numbers near 1, as in 0.3 - 0.1 - 0.2. It counts only where a row holds
# nothing else that it could be compared with.
DUST = 1e-14
# A singular quadratic form whose least value is zero shows only its rounding, and has no size to
# compare that with. Up to this much counts as zero.
FORM_DUST = 1e-9
# Summands this many times larger than every constant beside them have only cancelled each other.
# They come from a point that has drifted, and widen no allowance.
DRIFT = 1e4
# A constant in the objective may excuse this much more error than its varying part would.
CONSTANT_EXCUSE = 1e3

# Where nothing proves how far a variable could move, its entry of the Lagrangian's gradient must
# cancel to this share of its summands. The answer is then exact for data changed by as much.
CANCELLATION = 1e-9
# Rounding may excuse more than that, but beyond this share it hides the evidence.
MOST_EXCUSED = 1e-5
# The pull of constraints counts among the summands up to this multiple of the objective's, so
# that huge duals which cancel each other excuse nothing.
LEVERAGE = 1e5
# A slope is harmless if it gains nothing over this many times the largest size in the program.
HARMLESS_DISTANCE = 100.0
# Singular values of columns of unit length that make a valley, and that count as dependence.
FLAT, NULL = 1e-5, 1e-13
# Columns count as independent if their Gram matrix, with a unit diagonal, is at least this.
INDEPENDENCE = 1e-6

# The objective does not say how finely a variable matters if it puts no force on it. Its rows are
# then held to this share of what their sizes alone would allow.
UNFORCED_SHARE = 1e-4
# No variable counts as smaller than this share of the largest, whose rounding it picks up.
LEAST_EXTENT = 1e-5

# A certificate of infeasibility rules out points up to this many times the size of the data.
SEARCH_RADIUS = 1e6
# A ray may miss each row by this share of its summands, and must fall by this share of its own.
RAY_SLACK, RAY_DESCENT = 1e-10, 1e-7
# Duals or a direction times this leave the objective's data no weight. Being a power of two, it
# divides out exactly.
INFINITE = 2.0**200


@dataclass(frozen=True)
class Tolerances:
    """Those that follow the user's `tol`."""

    objective: float

    @property
    def feasibility(self) -> float:
        """Of each row, against its own measure."""
        return self.objective / 10

    @property
    def duals(self) -> float:
        """Of stationarity where a user's dual takes part. The objective's error is its square."""
        return self.objective**0.5 / 10

    @property
    def cancellation(self) -> float:
        """`CANCELLATION` at the default `tol`. What a slope can gain goes with its square."""
        return CANCELLATION * (self.objective / 1e-6) ** 0.5
