"""The user's expressions at one x, by CVXPY's own definition of each atom."""

from cvxsliding.arrays import Array, Matrix
from cvxsliding.frontend.nodes import Node
from cvxsliding.frontend.parsing.evaluation import evaluate, post_order
from cvxsliding.frontend.parsing.parser import Parsed


class UserPoint:
    def __init__(self, parsed: Parsed, x: Array) -> None:
        self.parsed, self.x = parsed, x
        tree, slots = parsed.tree, parsed.context.slots
        known = tree.constants | {id(v): slots[v.id].value(x) for v in tree.objective_variables}
        for formula in tree.objective_formulas:
            known[id(formula.node)] = formula([known[key] for key in formula.inputs])
        self._known, self.objective = known, float(known[id(tree.objective)].sum().real)

    def values(self, nodes: list[Node]) -> list[Matrix]:
        """Of any expressions in the problem's variables."""
        slots, variables = self.parsed.context.slots, self.parsed.tree.variables
        known = {id(v): slots[v.id].value(self.x) for v in variables} | self._known
        evaluate(post_order(nodes, known), known)
        return [known[id(node)] for node in nodes]
