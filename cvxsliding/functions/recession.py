"""Recession functions: the slope of a function far out along each direction."""

import numpy as np

from cvxsliding.functions.balls import Ball
from cvxsliding.functions.base import Function
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.exponential import Exp, LogSumExp
from cvxsliding.functions.logistic import Logistic
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.power import Power
from cvxsliding.functions.square import Square
from cvxsliding.functions.summed import Summed


def recession(function: Function) -> Function:
    """A positively homogeneous function is its own, and needs no case here."""
    zeros = np.zeros(function.size)
    match function:
        case Piecewise():
            return Piecewise(function.lower, function.upper, zeros)
        case Square() | Power() | Ball():
            return Piecewise.uniform(function.size, -np.inf, np.inf)
        case Exp():
            return Piecewise.nonpositive(function.size)
        case Logistic():
            return Piecewise(zeros, function.weight, zeros)
        case LogSumExp():
            return Max(function.weight, function.width)
        case Summed():
            inner = recession(function.inner)
            return inner if inner.is_constraint else Summed(inner)
        case Epigraph():
            inner = recession(function.inner)
            if not (isinstance(inner, Piecewise) and inner.is_constraint):
                return Epigraph(inner)
            # z is confined to a cone, and t >= 0: the dual of t is at most zero.
            count = function.groups
            lower = function.whole(inner.lower, np.full(count, -np.inf))
            return Piecewise(lower, function.whole(inner.upper, np.zeros(count)), zeros)
    return function
