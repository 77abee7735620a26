"""`gp=True`: a log-log convex problem is solved in the logarithms of its variables."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.error import DGPError
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution

from cvxsliding.frontend.errors import not_continuous, shorten
from cvxsliding.frontend.evaluation import parameter_value
from cvxsliding.frontend.kinds import Node
from cvxsliding.options import Options

# A relative error in the logarithm of a value is that logarithm times as large in the value.
# Tightening the tolerance by this much covers the values from 1e-9 to 1e9.
_LARGEST_LOGARITHM = 21.0


class Logarithmic:
    """The convex problem, by CVXPY's own change of variables."""

    def __init__(self, problem: cp.Problem) -> None:
        _check(problem)
        self.original, reduction = problem, Dgp2Dcp()
        self.problem, inverse = reduction.apply(problem)
        self._logarithms: dict[Node, Node] = reduction.canon_methods._variables
        by_id = {constraint.id: constraint for constraint in self.problem.constraints}
        self._constraints = [(c, by_id[inverse.cons_id_map[c.id]]) for c in problem.constraints]

    def solve(self, options: Options, run: Callable[[cp.Problem, Options], float]) -> float:
        for variable, logarithm in self._logarithms.items():
            if variable.value is not None:
                logarithm.save_value(np.log(variable.value))
        try:
            run(self.problem, replace(options, tol=options.tol / _LARGEST_LOGARITHM))
        finally:
            if self.problem.status is not None:  # an interrupt leaves the best point too
                self._store()
        return self.original.value

    def _store(self) -> None:
        """The duals stay those of the convex problem, as with stock solvers."""
        original, solved = self.original, self.problem
        primal, dual = {}, {}
        has_point = solved.status in cp.settings.SOLUTION_PRESENT
        for variable, logarithm in self._logarithms.items():
            primal[variable.id] = np.asarray(np.exp(logarithm.value)) if has_point else None
            variable.save_value(primal[variable.id])
        for constraint, image in self._constraints:
            dual[constraint.id] = image.dual_value
            constraint.dual_variables[0].save_value(image.dual_value)
        # Some atoms are rewritten with bounds on their values, which need not be tight.
        value = np.float64(original.objective.value if has_point else np.exp(solved.value))
        original._value, original._status = value, solved.status
        original._solution = Solution(
            solved.status, value, primal if has_point else {}, dual if has_point else {}, {}
        )
        for name in ("_solver_stats", "_compilation_time", "_solve_time"):
            setattr(original, name, getattr(solved, name))


def _check(problem: cp.Problem) -> None:
    for parameter in problem.parameters():
        parameter_value(parameter)
    for variable in problem.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise not_continuous(variable)
    for part in (problem.objective, *problem.constraints):
        if not part.is_dgp():
            culprit = part.args[0] if part is problem.objective else part
            raise DGPError(
                f"Problem does not follow DGP rules: {shorten(culprit)} is not log-log convex as "
                "it is used. Declare every variable with pos=True, or solve without gp=True."
            )
