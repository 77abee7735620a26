"""A problem as a flat list of terms, and an answer to it.

minimise cost @ x + constant + sum_i g_i(K_i x + c_i)    over lower <= x <= upper
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function
from cvxsliding.operators.affine import Affine


@dataclass(eq=False)
class Term:
    """The term function(argument(x)). Its sources are the user's expressions, opaque here."""

    function: Function
    argument: Affine
    sources: list[object]
    source_of_group: Array | None = None
    """The position in `sources` of each group of a merged term."""

    def restricted(self, groups: Array) -> "Term":
        """Return the term with only these groups."""
        if len(groups) == self.function.groups and (groups == np.arange(len(groups))).all():
            return self
        argument = self.argument.take(self.function.group_rows(groups))
        owners = None if self.source_of_group is None else self.source_of_group[groups]
        return Term(self.function.restricted(groups), argument, self.sources, owners)

    def present_sources(self) -> list[object]:
        """Return the sources of the groups that remain."""
        if self.source_of_group is None:
            return self.sources
        return [self.sources[position] for position in np.unique(self.source_of_group)]


@dataclass
class Definition:
    """The columns that stand for a nested convex atom, and so may not lie below its value."""

    columns: Array
    least: Callable[[Array], Array]
    """The map from x to the atom's value, which is infinite or NaN outside its domain."""


@dataclass
class Program:
    """Minimise cost @ x + constant + the sum of the terms, over lower <= x <= upper."""

    cost: Array
    constant: float
    lower: Array
    upper: Array
    terms: list[Term]
    definitions: list[Definition] = field(default_factory=list)
    """The definitions of nested atoms, innermost first."""
    unit: float | None = None
    """The scale of the objective's error, if that is not its value. It is 1 for a logarithm."""

    @property
    def size(self) -> int:
        return len(self.cost)


@dataclass
class Answer:
    """A point with its duals: a subgradient of each nonsmooth term, and one of the bounds.

    A smooth term may have a dual too, where its gradient at x would be mostly rounding.
    """

    x: Array
    duals: dict[Term, Array]
    bound_duals: Array


Postsolve = Callable[[Answer], None]
"""A postsolve step, which turns an answer in place into one to the program before a reduction."""
