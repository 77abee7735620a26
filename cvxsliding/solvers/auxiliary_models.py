"""The two auxiliary models whose solutions show that a model is infeasible or unbounded.

Projection:  minimise |x - centre|^2 / 2 over the constraints. Either it has a solution, which is a
             feasible point, or its duals diverge along a Farkas certificate.
Recession:   minimise F_inf(d) + |d|^2 / 2, where F_inf is the recession function of the objective
             and the constraints. The solution is the steepest ray, or zero if there is none.

Both norms are those of a diagonal metric.
"""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Model
from cvxsliding.model.proximable import Proximable
from cvxsliding.model.smooth import Smooth, Tally
from cvxsliding.operators.composite import product
from cvxsliding.operators.explicit import explicit
from cvxsliding.program import Term

# A wider quadratic form is not factorised. Its matrix has the null space of its root.
_WIDEST_DECOMPOSED = 3000


def projection_model(
    model: Model, constraints: list[Block], centre: Array, metric: Array, tally: Tally
) -> Model:
    """Return the model of the point nearest to `centre` within the constraints and the bounds.

    With a metric of zero, every feasible point solves it. Its gradients are counted in `tally`.
    """
    distance = Smooth(0.0, np.zeros(model.size), metric, centre, [], tally)
    bounds = Proximable(model.chi.lower, model.chi.upper)
    return Model(distance, Blocks(constraints, model.size), bounds)


def recession_model(model: Model, metric: Array) -> Model | None:
    """Return the model of the steepest ray, or None if the objective is plainly bounded below."""
    f, chi = model.f, model.chi
    terms = model.nonsmooth + [loss.block for loss in f.losses]
    if not f.cost.any() and all(block.function.floor() == 0 for block in terms):
        return None
    blocks = Blocks([_recession_block(block) for block in terms], model.size)
    lower = np.where((chi.lower > -np.inf) | (f.ridge > 0), 0.0, -np.inf)
    upper = np.where((chi.upper < np.inf) | (f.ridge > 0), 0.0, np.inf)
    smooth = Smooth(0.0, f.cost, metric, np.zeros(model.size), [], f.tally)
    return Model(smooth, blocks, Proximable(lower, upper))


def _recession_block(block: Block) -> Block:
    """Return g_inf(Kd) for the block g(Kx + c)."""
    function = block.function
    operator = block.operator
    rows = block.term and block.term.argument.shifted(-block.term.argument.offset)
    if isinstance(function, QuadraticForm):
        is_narrow = function.width <= _WIDEST_DECOMPOSED
        root = explicit(function.root() if is_narrow else function.matrix)
        function = Square(np.ones(root.shape[0]))
        operator = product(root, operator)
        rows = rows and rows.through(root)
    recession = function.recession()
    term = Term(recession, rows, []) if rows else None
    return Block(recession, operator, np.zeros(function.size), term)
