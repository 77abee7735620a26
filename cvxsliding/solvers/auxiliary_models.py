"""The model whose solution is the steepest ray of another."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Model
from cvxsliding.model.proximable import Proximable
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.composite import product
from cvxsliding.operators.explicit import explicit
from cvxsliding.program import Term

_WIDEST_DECOMPOSED = 3000


def recession_model(model: Model, metric: Array) -> Model | None:
    """The slope at infinity plus a squared norm, or None if the objective has a floor.

    That problem is strongly convex, and its solution is zero unless there is a ray.
    """
    f, chi = model.f, model.chi
    everything = model.nonsmooth + [loss.block for loss in f.losses]
    if not f.cost.any() and all(block.function.floor() == 0 for block in everything):
        return None
    blocks = Blocks([_at_infinity(block) for block in everything], model.size)
    lower = np.where((chi.lower > -np.inf) | (f.ridge > 0), 0.0, -np.inf)
    upper = np.where((chi.upper < np.inf) | (f.ridge > 0), 0.0, np.inf)
    slope = Smooth(0.0, f.cost, metric, np.zeros(model.size), [], f.tally)
    return Model(slope, blocks, Proximable(lower, upper))


def _at_infinity(block: Block) -> Block:
    function, operator = block.function, block.operator
    rows = block.term and block.term.argument.shifted(-block.term.argument.offset)
    if isinstance(function, QuadraticForm):
        root = explicit(
            function.root() if function.width <= _WIDEST_DECOMPOSED else function.matrix
        )
        function, operator = Square(np.ones(root.shape[0])), product(root, operator)
        rows = rows and rows.through(root)
    far = function.recession()
    return Block(far, operator, np.zeros(function.size), Term(far, rows, []) if rows else None)
