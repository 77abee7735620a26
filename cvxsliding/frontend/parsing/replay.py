"""Linear nodes and constraints above Parameters that keep their values, as most limits do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.context import Context
from cvxsliding.frontend.parsing.rules.affine import AFFINE_RULES
from cvxsliding.frontend.parsing.tree import Tree

# A user's operator may change without any Parameter.
_KINDS = {*AFFINE_RULES, "Equality", "Inequality"} - {"OperatorProduct"}
# A larger Parameter is data, of which no copy is kept.
_MOST_ENTRIES = 100_000


class _Effect(NamedTuple):
    """What parsing a node added to the context's tables and lists, by their names."""

    entries: dict[str, Any]
    tails: dict[str, list[Any]]


class Replay:
    """The effect of such a node is recorded when its Parameters first repeat, and then replayed."""

    def __init__(self, tree: Tree, apply_rule: Callable[[Context, Node], None]) -> None:
        self._apply_rule = apply_rule
        leaves = [node for node in tree.changing if kind(node) == "Parameter"]
        self._parameters = [node for node in leaves if node.size <= _MOST_ENTRIES]
        self._inputs = {
            id(node): {id(arg) for arg in node.args if tree.has_parameters(arg)}
            for node in tree.changing
            if kind(node) in _KINDS
        }
        self._values: dict[int, Array] = {}
        self._steady: set[int] = set()
        self._effects: dict[int, _Effect] = {}

    def compare(self, tree: Tree) -> None:
        """With the last solve. The tree gets our copy of each value that is the same."""
        tree.evaluate_constants(self._parameters)
        earlier, values, steady = self._values, {}, set()
        for key in map(id, self._parameters):
            if not isinstance(value := tree.constants[key], np.ndarray):
                continue
            old = earlier.get(key)
            if old is not None and old.dtype == value.dtype and old.tobytes() == value.tobytes():
                # An effect may be a view of the value, and the user may write into their array.
                values[key] = tree.constants[key] = old
                steady.add(key)
            else:
                values[key] = value.copy()
        for key, inputs in self._inputs.items():
            if inputs <= steady:
                steady.add(key)
        effects = {key: effect for key, effect in self._effects.items() if key in steady}
        self._values, self._steady, self._effects = values, steady, effects

    def apply_rule(self, context: Context, node: Node) -> None:
        if (key := id(node)) not in self._steady:
            self._apply_rule(context, node)
        elif (effect := self._effects.get(key)) is None:
            self._record(context, node)
        else:
            for name, entry in effect.entries.items():
                getattr(context, name)[key] = entry
            for name, tail in effect.tails.items():
                getattr(context, name).extend(tail)

    def _record(self, context: Context, node: Node) -> None:
        fields, key, width = vars(context), id(node), context.width
        lengths = {name: len(one) for name, one in fields.items() if isinstance(one, list)}
        self._apply_rule(context, node)
        if context.width == width:  # new columns would be numbered otherwise in another parse
            tables = "affines", "imaginary_parts", "dual_values"
            self._effects[key] = _Effect(
                {name: fields[name][key] for name in tables if key in fields[name]},
                {name: tail for name, start in lengths.items() if (tail := fields[name][start:])},
            )
