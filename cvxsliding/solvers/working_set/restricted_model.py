"""A model restricted to some columns, with every other variable held at zero."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.sorted_sum import SortedSum
from cvxsliding.model.blocks import Block
from cvxsliding.model.losses import loss_for
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Smooth
from cvxsliding.program import Program, Term
from cvxsliding.solvers.cache import SolveCache
from cvxsliding.splitting.assignment import Assignment


def restricted_model(model: Model, columns: Array, cache: SolveCache) -> Model:
    """Return the model on these columns, which become the cache's working set."""
    f, chi = model.f, model.chi
    size = len(columns)
    number = np.full(model.size, -1)
    number[columns] = np.arange(size)
    is_same = cache.working_set and cache.working_set[0] is columns
    earlier = cache.working_set if is_same else None
    cache.drop_working_set()  # another set's copy of the data must go before this one is made
    losses = []
    for loss in f.losses:
        assert loss.block.term is not None
        argument = loss.block.term.argument.renumbered(number).trimmed()
        losses.append(loss_for(Block.of(replace(loss.block.term, argument=argument), size)))
    constant = f.constant + (f.ridge * f.centre**2)[number < 0].sum() / 2
    smooth = Smooth(constant, f.cost[columns], f.ridge[columns], f.centre[columns], losses, f.tally)
    if earlier:
        smooth.inherit(earlier[1])
    cache.keep_working_set(columns, smooth)
    terms = [term for block in chi.blocks for term in _restricted_penalty(block, number)]
    program = Program(smooth.cost, 0.0, chi.lower[columns], chi.upper[columns], terms)
    return replace(Assignment(program, as_published=False, tally=f.tally).model, f=smooth)


def _restricted_penalty(block: Block, number: Array) -> list[Term]:
    """Return a term of chi on the columns whose new number is not -1, if it reads any."""
    assert block.term is not None
    function = block.function
    argument = block.term.argument.renumbered(number)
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
