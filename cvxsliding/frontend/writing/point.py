"""The user's expressions at one x, by CVXPY's own definition of each atom."""

from cvxsliding.arrays import Array, Matrix
from cvxsliding.frontend.nodes import Node
from cvxsliding.frontend.parsing.evaluation import evaluate, post_order
from cvxsliding.frontend.parsing.parser import Parsed


class UserPoint:
    """A point x of the program, with the value of the user's objective there."""

    def __init__(self, parsed: Parsed, x: Array) -> None:
        self.parsed = parsed
        self.x = x
        tree = parsed.tree
        known = tree.constants | self._variable_values(tree.objective_variables)
        for evaluator in tree.objective_evaluators:
            known[id(evaluator.node)] = evaluator([known[key] for key in evaluator.inputs])
        self._known = known
        self.objective = float(known[id(tree.objective)].sum().real)

    def values(self, nodes: list[Node]) -> list[Matrix]:
        """Return the value at x of any expressions in the problem's variables."""
        known = self._variable_values(self.parsed.tree.variables) | self._known
        evaluate(post_order(nodes, known), known)
        return [known[id(node)] for node in nodes]

    def _variable_values(self, variables: list[Node]) -> dict[int, Matrix]:
        slots = self.parsed.context.columns.slots
        return {id(variable): slots[variable.id].value(self.x) for variable in variables}
