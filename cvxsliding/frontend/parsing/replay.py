"""A cache of the parse of linear nodes and constraints whose Parameters keep their values.

Most limits do so from one solve to the next. What such a node's rule adds to the context is
recorded when its Parameters first repeat, and replayed from then on.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.rules.affine import AFFINE_RULES
from cvxsliding.frontend.parsing.rules.dispatch import apply_rule
from cvxsliding.frontend.parsing.tree import Tree
from cvxsliding.program import Term

# A user's operator may change without any Parameter.
_KINDS = {*AFFINE_RULES, "Equality", "Inequality"} - {"OperatorProduct"}
# A larger Parameter is data, of which no copy is kept.
_MOST_ENTRIES = 100_000


class _Effect(NamedTuple):
    """What parsing one node added to the context."""

    entries: list[Any]
    """The node's entry in each of the `_tables`, or None."""
    constraints: list[Term]
    eliminated: list[Array]


def _tables(context: ParseContext) -> list[dict[int, Any]]:
    return [context.affines, context.imaginary_parts, context.dual_values]


class Replay:
    """The Parameter values of the last solve, and the recorded effects that still hold."""

    def __init__(self, tree: Tree) -> None:
        self._nodes = tree.nodes
        leaves = [node for node in tree.changing if kind(node) == "Parameter"]
        self._parameters = [node for node in leaves if node.size <= _MOST_ENTRIES]
        self._inputs = {
            id(node): {id(arg) for arg in node.args if tree.has_parameters(arg)}
            for node in tree.changing
            if kind(node) in _KINDS
        }
        self._values: dict[int, Array] = {}
        self._unchanged: set[int] = set()
        self._effects: dict[int, _Effect] = {}

    def find_unchanged(self, tree: Tree) -> None:
        """Compare the Parameters with the last solve, and drop the effects that are out of date."""
        tree.evaluate_constants(self._parameters)
        values = {}
        unchanged = set()
        for key in map(id, self._parameters):
            value = tree.constants[key]
            if not isinstance(value, np.ndarray):
                continue
            old = self._values.get(key)
            if old is not None and old.dtype == value.dtype and old.tobytes() == value.tobytes():
                # An effect may be a view of the value, and the user may write into their array.
                # So the tree gets our copy.
                values[key] = tree.constants[key] = old
                unchanged.add(key)
            else:
                values[key] = value.copy()
        for key, inputs in self._inputs.items():
            if inputs <= unchanged:
                unchanged.add(key)
        self._values = values
        self._unchanged = unchanged
        self._effects = {key: effect for key, effect in self._effects.items() if key in unchanged}

    def apply_rule(self, context: ParseContext, node: Node) -> None:
        """Parse a node, by its recorded effect if there is one."""
        # The function of a perspective is parsed as a problem of its own, in other columns.
        if id(node) not in self._unchanged or context.tree.nodes is not self._nodes:
            apply_rule(context, node)
        elif effect := self._effects.get(id(node)):
            for table, entry in zip(_tables(context), effect.entries, strict=True):
                if entry is not None:
                    table[id(node)] = entry
            context.output.constraints.extend(effect.constraints)
            context.output.eliminated.extend(effect.eliminated)
        else:
            self._record(context, node)

    def _record(self, context: ParseContext, node: Node) -> None:
        width = context.columns.width
        first_constraint = len(context.output.constraints)
        first_eliminated = len(context.output.eliminated)
        apply_rule(context, node)
        # New columns would be numbered otherwise in another parse.
        if context.columns.width == width:
            self._effects[id(node)] = _Effect(
                [table.get(id(node)) for table in _tables(context)],
                context.output.constraints[first_constraint:],
                context.output.eliminated[first_eliminated:],
            )
