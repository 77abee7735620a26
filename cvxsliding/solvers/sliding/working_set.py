"""Sparse solutions: slide on the columns that matter, and test on the whole problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.sorted_sum import SortedSum
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.losses import Form, LeastSquares, loss_for
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.explicit import Dense
from cvxsliding.program import Program, Term
from cvxsliding.solvers.auto import solve_auto
from cvxsliding.solvers.monitor import Candidate, Monitor, Outcome
from cvxsliding.solvers.sliding.outer_loop import sliding_metric
from cvxsliding.solvers.sliding.support import solve_on_support
from cvxsliding.solvers.stopping import Evidence, StoppingTest
from cvxsliding.splitting.assignment import Assignment

_SMALLEST_MATRIX = 200_000
_FIRST_SIZE = 100
# The chosen columns are copied, so this also bounds the memory.
_LARGEST_SHARE = 0.3
# Columns whose gradient is within this factor of making them nonzero come along.
_FORESIGHT = 1.2
_MOST_ROUNDS = 30
# With this many nonzeros for each new one, the support counts as nearly known.
_KEPT_PER_ENTERING = 3
_GRADIENTS_OF_A_FINE_SOLVE = 50


def solve_default(model: Model, monitor: Monitor, x: Array, duals: dict[Block, Array]) -> Outcome:
    if _applies(model):
        outcome = _solve_on_working_sets(model, monitor, x)
        if outcome:
            return outcome
        x = monitor.best.x if monitor.best else x
    return solve_auto(model, monitor, x, duals)


def _applies(model: Model) -> bool:
    """Whether chi alone makes zeros, and dense matrices in memory are the cost of f."""
    chi, losses = model.chi, model.f.losses
    if model.h or chi.differences or chi.budget or any(isinstance(loss, Form) for loss in losses):
        return False
    cores = [c.core for loss in losses if loss.block.term for c in loss.block.term.argument.chains]
    return (
        _LARGEST_SHARE * model.size >= _FIRST_SIZE
        and all(isinstance(core, Dense) for core in cores)
        and sum(core.stored for core in cores) >= _SMALLEST_MATRIX
        and bool(chi.blocks or chi.has_lower or chi.has_upper)
        and all(
            not block.offset.any()
            and (block.function.width == 1 or block.function.is_sign_symmetric)
            for block in chi.blocks
        )
    )


def _solve_on_working_sets(model: Model, monitor: Monitor, x: Array) -> Outcome | None:
    """None when the solution turns out not to be sparse."""
    chi, tol, metric = model.chi, monitor.options.tol, sliding_metric(model)
    test = StoppingTest(model, model.h, metric, tol)
    step, nothing = 0.01 / metric, np.zeros(0)
    prox = chi.prox_map(step)
    x, flattest, size = chi.feasible(x, metric), 1.0, max(_FIRST_SIZE, model.size // 20)
    for _ in range(_MOST_ROUNDS):
        monitor.begin_iteration()
        value, gradient = model.f.evaluate(x)[0]
        # A short prox step finds the subgradient of chi that best cancels the gradient.
        shifted = x - step * gradient
        near, penalty = prox(shifted), chi.value(x)
        slope = (shifted - near) / step
        mismatch = abs(penalty - chi.value(near) - slope @ (x - near))
        evidence = Evidence(
            x, nothing, nothing, value + penalty, gradient + slope, flattest, mismatch
        )
        duals = lambda shifted=shifted: chi.duals(shifted, step)  # noqa: E731
        candidate = Candidate(x, test.judge(evidence, fresh=True), duals)
        monitor.record(candidate, "all columns")
        if monitor.accepts(candidate):
            return Outcome("optimal", candidate)

        is_zero = x == 0
        entering = is_zero & (near != 0)
        # While many columns are missing, a rough solution finds them as well as a fine one.
        is_rough = np.count_nonzero(entering) > np.count_nonzero(x) + 10
        size = max(size, 2 * int(np.count_nonzero(x)))
        if model.f.restriction and _covers(model.f.restriction[0], entering | ~is_zero):
            columns = model.f.restriction[0]
        else:
            hopeful = prox(x - step * gradient * np.where(is_zero, _FORESIGHT, 1.0))
            scores = np.where(is_zero, np.abs(hopeful) * np.sqrt(metric), np.inf)
            columns = _best_columns(model, scores, size)
        if len(columns) > _LARGEST_SHARE * model.size or not len(columns):
            return None
        part = _PartMonitor(monitor, max(0.1, tol) if is_rough else 0.5 * tol, columns, x, duals)
        part.is_rough = bool(is_rough)
        restricted = _restricted(model, columns, 0 if is_rough else _GRADIENTS_OF_A_FINE_SOLVE)
        start = x[columns]
        if 0 < np.count_nonzero(x) >= _KEPT_PER_ENTERING * np.count_nonzero(entering):
            start = solve_on_support(restricted, part, start, _GRADIENTS_OF_A_FINE_SOLVE)
        outcome = solve_auto(restricted, part, start, {}, is_part=True)
        if outcome.status != "optimal" or outcome.candidate is None:
            return None
        x, flattest = part.whole(outcome.candidate.x), outcome.candidate.verdict.curvature
        size = 2 * size if is_rough else size
        del restricted, outcome  # their copy of the columns must go before the next is made
    return None


def _covers(columns: Array, is_needed: Array) -> bool:
    """Whether an earlier working set holds all that is needed, and not too much else."""
    needed = np.count_nonzero(is_needed)
    return bool(
        np.count_nonzero(is_needed[columns]) == needed and len(columns) <= 2 * needed + _FIRST_SIZE
    )


def _best_columns(model: Model, scores: Array, size: int) -> Array:
    """Up to `size` columns with positive scores, and the rest of their groups."""
    is_chosen = scores > 0
    if is_chosen.sum() > size:
        is_chosen &= scores >= np.partition(scores, -size)[-size]
    for stage in model.chi.groups:
        if stage.block.function.groups > 1:
            is_chosen[stage.columns] = stage.block.function.pooled(is_chosen[stage.columns])
    return np.flatnonzero(is_chosen)


def _restricted(model: Model, columns: Array, expected_gradients: int) -> Model:
    """The model with every other variable held at zero."""
    f, chi, size = model.f, model.chi, len(columns)
    number = np.full(model.size, -1)
    number[columns] = np.arange(size)
    earlier = f.restriction[1] if f.restriction and f.restriction[0] is columns else None
    f.restriction, losses = None, []
    for loss in f.losses:
        assert loss.block.term is not None
        argument = loss.block.term.argument.renumbered(number).trimmed()
        losses.append(loss_for(Block.of(replace(loss.block.term, argument=argument), size)))
    constant = f.constant + (f.ridge * f.centre**2)[number < 0].sum() / 2
    smooth = Smooth(constant, f.cost[columns], f.ridge[columns], f.centre[columns], losses, f.tally)
    if earlier:
        smooth.inherit(earlier)
    f.restriction = columns, smooth
    for loss in losses:
        if isinstance(loss, LeastSquares):
            loss.expect(expected_gradients)
    terms = [part for block in chi.blocks for part in _restricted_penalty(block, number)]
    assignment = Assignment(
        Program(smooth.cost, 0.0, chi.lower[columns], chi.upper[columns], terms)
    )
    proximable = assignment.proximable(sets_only=False)
    return Model(smooth, Blocks(assignment.remaining(), size), proximable)


def _restricted_penalty(block: Block, number: Array) -> list[Term]:
    assert block.term is not None
    function, argument = block.function, block.term.argument.renumbered(number)
    rows = argument.entries.rows
    if not len(rows):
        return []
    if function.groups > 1 or len(rows) == function.size:
        function = function.restricted(rows[:: function.width] // function.width)
    elif isinstance(function, SortedSum):  # zeros take the smallest levels
        function = SortedSum(function.levels[:, : len(rows)], len(rows), True)
    else:
        function = replace(function, width=len(rows))  # type: ignore[type-var]
    return [Term(function, argument.take(rows).compact(), [])]


class _PartMonitor(Monitor):
    """Passes a restricted solve's progress on to the whole one's monitor."""

    def __init__(
        self, outer: Monitor, tol: float, columns: Array, x: Array, duals: Callable
    ) -> None:
        super().__init__(replace(outer.options, tol=tol), outer.tally, outer.started)
        self.outer, self.columns, self.size, self.duals = outer, columns, len(x), duals

    def whole(self, part: Array) -> Array:
        x = np.zeros(self.size)
        x[self.columns] = part
        return x

    def begin_iteration(self) -> None:
        self.outer.begin_iteration()

    def record(self, candidate: Candidate, phase: str) -> None:
        self.outer.newton_steps += self.newton_steps
        self.outer.inner_iters += self.inner_iters
        self.newton_steps = self.inner_iters = 0
        verdict = replace(candidate.verdict, gap=None)  # it bounds only the restricted optimum
        self.outer.record(Candidate(self.whole(candidate.x), verdict, self.duals), phase)
