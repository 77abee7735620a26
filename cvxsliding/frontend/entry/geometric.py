"""`gp=True`: a log-log convex problem is solved in the logarithms of its variables."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.error import DGPError
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution

from cvxsliding.frontend.errors import check_is_continuous, shorten
from cvxsliding.frontend.nodes import Node
from cvxsliding.frontend.parsing.evaluation import parameter_value, post_order
from cvxsliding.frontend.parsing.tree import reserve_ids
from cvxsliding.frontend.writing.results import forget_derivatives
from cvxsliding.program import Program


class LogLogProblem:
    """The convex problem in u = log x, by CVXPY's own change of variables."""

    def __init__(self, problem: cp.Problem) -> None:
        _check(problem)
        reserve_ids([*problem.variables(), *problem.parameters(), *problem.constraints])
        self.original = problem
        reduction = Dgp2Dcp()
        self.problem, inverse = reduction.apply(problem)
        self._logarithms: dict[Node, Node] = reduction.canon_methods._variables
        for variable, logarithm in self._logarithms.items():
            logarithm._name = f"log({variable.name()})"
        by_id = {constraint.id: constraint for constraint in self.problem.constraints}
        self._constraints = [(c, by_id[inverse.cons_id_map[c.id]]) for c in problem.constraints]

    def name_sources(self, program: Program) -> None:
        """Credit each term to the objective or the constraint that the user wrote."""
        objectives = self.original.objective.args[0], self.problem.objective.args[0]
        owners = {
            id(node): written
            for written, image in (objectives, *self._constraints)
            for node in post_order([image])
        }
        for term in program.terms:
            term.sources = [owners.get(id(source), source) for source in term.sources]

    def solve(self, run: Callable[[cp.Problem, float], object]) -> float:
        """Solve by `run`, which takes a convex problem and the scale of its objective's error."""
        for variable, logarithm in self._logarithms.items():
            if variable.value is not None:
                logarithm.save_value(np.log(variable.value))
        try:
            # A relative error in the objective is an absolute one in its logarithm.
            run(self.problem, 1.0)
        finally:
            if self.problem.status is not None:  # an interrupt leaves the best point too
                self._store()
        return self.original.value

    def _store(self) -> None:
        """Write the result back. As with stock solvers, the duals are the convex problem's."""
        original, solved = self.original, self.problem
        primal, dual = {}, {}
        has_point = solved.status in cp.settings.SOLUTION_PRESENT
        for variable, logarithm in self._logarithms.items():
            primal[variable.id] = np.asarray(np.exp(logarithm.value)) if has_point else None
            variable.save_value(primal[variable.id])
        for constraint, image in self._constraints:
            if image.dual_value is not None:
                dual[constraint.id] = image.dual_value
            constraint.dual_variables[0].save_value(image.dual_value)
        # Some atoms are rewritten with bounds on their values, which need not be active.
        value = np.float64(original.objective.value if has_point else np.exp(solved.value))
        original._value = value
        original._status = solved.status
        original._solution = Solution(solved.status, value, primal if has_point else {}, dual, {})
        for name in ("_solver_stats", "_compilation_time", "_solve_time"):
            setattr(original, name, getattr(solved, name))
        forget_derivatives(original)


def is_geometric(problem: cp.Problem) -> bool:
    """Return whether the problem follows the DGP rules, as far as CVXPY can tell."""
    try:
        return problem.is_dgp()
    except (RecursionError, NotImplementedError):  # a deep tree, or an atom without those rules
        return False


def _check(problem: cp.Problem) -> None:
    for parameter in problem.parameters():
        parameter_value(parameter)
    for variable in problem.variables():
        check_is_continuous(variable)
    for part in (problem.objective, *problem.constraints):
        if not part.is_dgp():
            culprit = part.args[0] if part is problem.objective else part
            raise DGPError(
                f"Problem does not follow DGP rules: {shorten(culprit)} is not log-log convex as "
                "it is used. Declare every variable with pos=True, or solve without gp=True."
            )
