"""Every number that decides a status, with its reason."""

from dataclasses import dataclass

from cvxsliding.arrays import EPSILON

# A computed sum errs by at most this fraction of its summands, and usually by the second.
ROUNDING = 16 * EPSILON
USUAL_ROUNDING = EPSILON / 8
# A value below this fraction of its summands is zero. A linear solve can still get that far.
ZERO = 1e-13
# Linear rows can be met to this fraction of their summands even over thousands of them. Such a
# point counts as feasible for a proven gap, and no Farkas residual has to be smaller.
FINEST = 1e-12
# This is a conic solver's absolute tolerance. No larger objective counts as zero, and no smaller
# conflict as infeasible, so that a state which a solve has returned can start the next.
ABSOLUTE = 1e-8
# The floors of the rows and columns stay well below that.
FLOOR = ABSOLUTE / 10

# x counts as at most this many times the constants, so that a diverging x widens no allowance.
MOST_PRIMAL_GROWTH = 1e4
# The constraints' part of K'y counts as at most this many times the objective's, so that huge
# duals which cancel each other widen no allowance.
MOST_DUAL_GROWTH = 1e5
# A limit such as 1e20 says nothing about the size of x, until x is within this fraction of it.
REACHED = 1e-2
# A constant in the objective may widen the gap this many times. Beyond that it is ignored.
MOST_CONSTANT_EXCUSE = 1e3
# The objective ignores a variable whose products with its slopes are below this fraction of the
# mean. It then cannot show that a violation is harmless, so the variable's rows are held tighter.
IGNORED = 1e-2
# No row is held tighter than this fraction of the primal tolerance: 1e-12 of its summands.
LEAST_WEIGHT = 1e-5

# The backward error allowed where no dual bound is proven. Nearly dependent columns hide a distant
# optimum behind a gradient as small as their difference, so this is far below `tol`.
BACKWARD_ERROR = 1e-9
# Rounding may excuse a backward error up to this. Beyond it, one huge weight would hide the rest.
MOST_EXCUSED = 1e-5
# Data whose Gram matrix, with a unit diagonal, has no smaller eigenvalue proves strong convexity.
LEAST_EIGENVALUE = 1e-6
# Singular values between `ZERO` and this, for columns of unit length, are near-null directions.
NEAR_NULL = 1e-5
# They are looked for where the decomposition costs less than a few Newton steps.
MOST_DECOMPOSED_COLUMNS = 100
MOST_DECOMPOSED_ENTRIES = 2_000_000

# A Farkas certificate rules out all points up to this many times the size of the data.
SEARCH_RADIUS = 1e6
# A ray may miss a row by the first fraction of its summands, and must descend by the second. The
# descent is far larger, so that the miss cannot account for it.
RAY_RESIDUAL = 1e-10
RAY_DESCENT = 1e-7


@dataclass(frozen=True)
class Tolerances:
    """The tolerances that follow from the user's `tol`. `relaxation` widens the allowances."""

    tol: float
    relaxation: float = 1.0

    @property
    def gap(self) -> float:
        return self.relaxation * self.tol

    @property
    def primal(self) -> float:
        """A violation also moves the objective, so it gets only a part of `tol`.

        A relaxation widens only the weights and floors of the rows, so the model must be feasible.
        """
        return self.tol / 10

    @property
    def dual(self) -> float:
        """The objective's error is about the square of the dual residual."""
        return self.relaxation * self.tol**0.5 / 10

    @property
    def backward(self) -> float:
        """This is `BACKWARD_ERROR` at the default `tol`, and goes with the root like `dual`."""
        return self.relaxation * BACKWARD_ERROR * (self.tol / REDUCED.tol) ** 0.5

    @property
    def differences(self) -> float:
        """Against the slopes of a total variation. Only the worst variable comes near this."""
        return 10 * self.gap

    @property
    def zero(self) -> float:
        return self.relaxation * ZERO

    @property
    def absolute(self) -> float:
        return self.relaxation * ABSOLUTE

    @property
    def floor(self) -> float:
        return self.relaxation * FLOOR


# `optimal_inaccurate` is the default test with this relaxation, whatever `tol` is.
# That gives a gap of 1e-4, about what Clarabel calls almost solved.
REDUCED = Tolerances(1e-6, relaxation=100.0)
