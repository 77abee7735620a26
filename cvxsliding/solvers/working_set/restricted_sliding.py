"""Sparse solutions: slide on the columns that matter, and test on the whole problem."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.sorted_sum import SortedSum
from cvxsliding.model.blocks import Block
from cvxsliding.model.losses import LeastSquares, Linearisation, QuadraticFormLoss, loss_for
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.explicit import Dense
from cvxsliding.program import Program, Term
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.cache import SolveCache
from cvxsliding.solvers.first_order.sliding import sliding_metric
from cvxsliding.solvers.proposals import Candidate, Proposal
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator
from cvxsliding.solvers.working_set.support import solve_on_support
from cvxsliding.splitting.assignment import Assignment

_SMALLEST_MATRIX = 200_000
_FIRST_SIZE = 100
# The chosen columns are copied, so this also bounds the memory.
_LARGEST_SHARE = 0.3
# Columns whose gradient is within this factor of making them nonzero come along. The first set
# looks farther, since along a path it serves the next solves too.
_FIRST_FORESIGHT, _FORESIGHT = 1.2, 1.05
_MOST_ROUNDS = 30
# With this many nonzeros for each new one, the support counts as nearly known.
_KEPT_PER_ENTERING = 3
_GRADIENTS_OF_A_FINE_SOLVE = 50
_ROUGH_TOL = 0.1
# A fine solve that comes down to this tolerance looks whether its set lacks a column.
_MIDWAY_TOL = 0.01
# Of the tolerance. The gauge of a part is more hopeful than the judge of the whole.
_FINE_SHARE = 0.2


class WorkingSetSliding(Method[Model]):
    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        """Whether chi alone makes zeros, and dense matrices in memory are the cost of f."""
        chi, losses = model.chi, model.f.losses
        if model.h or chi.order or chi.differences or chi.budget or chi.domain_stages:
            return False
        if any(isinstance(loss, QuadraticFormLoss) for loss in losses):
            return False
        cores = [
            c.core for loss in losses if loss.block.term for c in loss.block.term.argument.chains
        ]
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

    def iterate(self) -> Iteration:
        """End once the solution turns out not to be sparse."""
        model, meter, tol, x, kept = (
            self.model,
            self.meter,
            self.tol,
            self.start.x,
            self.context.cache,
        )
        chi, metric = model.chi, sliding_metric(model)
        estimator = ResidualEstimator(model, model.h, metric, tol)
        step, nothing = 0.01 / metric, np.zeros(0)
        prox = chi.prox_map(step)
        x, size, fine = (
            chi.feasible(x, metric),
            max(_FIRST_SIZE, model.size // 20),
            _FINE_SHARE * tol,
        )

        last = x, model.f.evaluate(x)[0]

        def linearised(x: Array) -> Linearisation:
            nonlocal last
            if x is not last[0]:
                last = x, model.f.evaluate(x)[0]
            return last[1]

        def lacks_a_column(columns: Array, x: Array) -> bool:
            near = prox(x - step * linearised(x)[1])
            if np.count_nonzero(near[columns]) < np.count_nonzero(near):
                return True
            _expect(kept, _GRADIENTS_OF_A_FINE_SOLVE)
            return False

        for count in range(_MOST_ROUNDS):
            value, gradient = linearised(x)
            # A short prox step finds the subgradient of chi that best cancels the gradient.
            shifted = x - step * gradient
            near, penalty = prox(shifted), chi.value(x)
            slope = (shifted - near) / step
            mismatch = abs(penalty - chi.value(near) - slope @ (x - near))
            evidence = PrimalDualPoint(
                x, nothing, nothing, value + penalty, gradient + slope, 1.0, mismatch
            )
            duals, estimate = (
                partial(chi.duals, shifted, step),
                estimator.estimate(evidence, fresh=True),
            )
            whole = Candidate(x, duals, estimate, "all columns")
            rejection = yield whole
            if rejection:
                fine *= max(min(estimate.kkt_error / rejection.kkt_error, 1.0) / 4, 1e-4)

            is_zero = x == 0
            entering = is_zero & (near != 0)
            # While many columns are missing, a rough solution finds them as well as a fine one.
            is_rough = np.count_nonzero(entering) > np.count_nonzero(x) + 10
            size = max(size, 2 * int(np.count_nonzero(x)))
            if kept.working_set and _covers(kept.working_set[0], entering | ~is_zero):
                columns = kept.working_set[0]
            else:
                foresight = _FORESIGHT if count else _FIRST_FORESIGHT
                hopeful = prox(x - step * gradient * np.where(is_zero, foresight, 1.0))
                scores = np.where(is_zero, np.abs(hopeful) * np.sqrt(metric), np.inf)
                columns = _best_columns(model, scores, size)
            if len(columns) > _LARGEST_SHARE * model.size or not len(columns):
                break
            part, start = _restricted(model, columns, kept), x[columns]
            is_known = 0 < np.count_nonzero(x) >= _KEPT_PER_ENTERING * np.count_nonzero(entering)
            _expect(kept, _GRADIENTS_OF_A_FINE_SOLVE if is_known else 0)
            if is_known:
                start = solve_on_support(part, meter, start, _GRADIENTS_OF_A_FINE_SOLVE)
            context = replace(self.context, tol=max(_ROUGH_TOL, tol) if is_rough else fine)
            proposals = context.solve_part(part, Start(start), context)
            midway = 0.0 if is_rough else _MIDWAY_TOL / fine
            del part, context  # its copy of the columns must go before the next is made
            solved = yield from _widened(proposals, columns, whole, midway, lacks_a_column)
            del proposals
            if solved is None:
                break
            x, size = solved, 2 * size if is_rough else size
        return Start(x, self.start.duals)


def _widened(
    proposals: Iterator[Proposal],
    columns: Array,
    whole: Candidate,
    midway: float,
    lacks_a_column: Callable[[Array, Array], bool],
) -> Generator[Candidate, object, Array | None]:
    """A restricted solve's progress as that of the whole, and its solution if it finds one.

    It ends early if a column is seen to be missing as its shortfall falls through `midway`.
    """
    least = np.nan
    for proposal in proposals:
        if not isinstance(proposal, Candidate):
            return None
        x = np.zeros(len(whole.x))
        x[columns] = proposal.x
        # Its gap bounds only the restricted optimum.
        estimate = replace(proposal.estimate, kkt_error=np.inf, gap=None)
        yield Candidate(x, whole.duals, estimate, proposal.phase)
        kkt_error = proposal.estimate.kkt_error
        if kkt_error <= 1 or (kkt_error <= midway < least and lacks_a_column(columns, x)):
            return x
        least = np.fmin(least, kkt_error)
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


def _expect(kept: SolveCache, gradients: int) -> None:
    """On the present working set. Its Gram matrix is of no use until the set is sure to last."""
    assert kept.working_set
    for loss in kept.working_set[1].losses:
        if isinstance(loss, LeastSquares):
            loss.expect(gradients)


def _restricted(model: Model, columns: Array, kept: SolveCache) -> Model:
    """The model with every other variable held at zero."""
    f, chi, size = model.f, model.chi, len(columns)
    number = np.full(model.size, -1)
    number[columns] = np.arange(size)
    earlier = kept.working_set[1] if kept.working_set and kept.working_set[0] is columns else None
    kept.drop_working_set()
    losses = []
    for loss in f.losses:
        assert loss.block.term is not None
        argument = loss.block.term.argument.renumbered(number).trimmed()
        losses.append(loss_for(Block.of(replace(loss.block.term, argument=argument), size)))
    constant = f.constant + (f.ridge * f.centre**2)[number < 0].sum() / 2
    smooth = Smooth(constant, f.cost[columns], f.ridge[columns], f.centre[columns], losses, f.tally)
    if earlier:
        smooth.inherit(earlier)
    kept.keep_working_set(columns, smooth)
    terms = [part for block in chi.blocks for part in _restricted_penalty(block, number)]
    program = Program(smooth.cost, 0.0, chi.lower[columns], chi.upper[columns], terms)
    return replace(Assignment(program, as_published=False, tally=f.tally).model, f=smooth)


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
