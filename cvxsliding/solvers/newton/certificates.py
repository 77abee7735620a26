"""Certificates of infeasibility and unboundedness: the search for them, and their checks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Model
from cvxsliding.model.proximable import Proximable
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import product
from cvxsliding.operators.explicit import explicit
from cvxsliding.solvers.monitor import Monitor
from cvxsliding.solvers.newton.barrier.method import barrier_candidates, has_barrier
from cvxsliding.solvers.newton.finish import Finish
from cvxsliding.solvers.newton.multipliers import MultiplierMethod, Round
from cvxsliding.solvers.newton.planning import Planner

# Infeasible means: no feasible point within this many times the size of x or of the data.
_SEARCH_RADIUS = 1e7
# A feasible point, or a ray, may miss its constraints by this relative amount.
_ROUNDING = 1e-10
# Rows with less than one of these shares of a certificate may be noise, and need not cancel.
_LEAST_SHARES = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
_CANCELLATION = 1e-5
_WIDEST_DECOMPOSED = 3000


def proves_infeasible(finish: Finish, state: Round) -> bool:
    """With y normal to the constraint sets at z, a feasible u has <y, Ku + c - z> <= 0."""
    blocks, metric, x, z = finish.blocks, finish.metric, state.x, state.z
    if not blocks.has_constraints:
        return False
    y = blocks.each(lambda function, rows: state.y[rows] * function.is_constraint)
    margin = y @ (blocks.image(x) - z)
    sizes = np.sqrt(blocks.operator.squares.apply(x * x)) + np.abs(blocks.offset) + np.abs(z)
    tilt = blocks.operator.adjoint(y)
    radius = _SEARCH_RADIUS * np.sqrt(metric @ (x * x + finish.model.scales.sizes**2) / len(x))
    if not margin > max(radius * np.sqrt(tilt @ (tilt / metric)), 1e-9 * (np.abs(y) @ sizes)):
        return False
    # The radius rests on guessed sizes. That each column's summands cancel rests on nothing.
    shares = np.abs(y) * sizes / (np.abs(y) * sizes).max()
    return any(_cancels(blocks.operator, y * (shares >= least)) for least in _LEAST_SHARES)


def _cancels(operator: Operator, y: Array) -> bool:
    summands = np.sqrt(operator.squares.adjoint(y * y))
    return bool((np.abs(operator.adjoint(y)) <= _CANCELLATION * summands).all())


def _side_solve(model: Model, monitor: Monitor) -> Iterator[tuple[Finish, Round]]:
    """Rounds on an auxiliary model, which count as Newton steps but stay out of the history."""
    quiet = Monitor(replace(monitor.options, tol=1e-6), model.f.tally, monitor.started)
    finish = Finish(model, Planner(model, quiet.check_time), quiet)
    x, y, sharpness = np.zeros(model.size), np.zeros(finish.blocks.size), 10.0
    if has_barrier(finish) and (near := next(barrier_candidates(finish, x), None)):
        (x, y), sharpness = finish.coordinates(near.x, near.duals()), 1e3
    for state in MultiplierMethod(finish).rounds(x, y, sharpness):
        monitor.newton_steps += quiet.newton_steps
        quiet.newton_steps = 0
        yield finish, state


def is_feasible(model: Model, monitor: Monitor) -> bool | None:
    """Of the constraints alone. None if neither answer could be certified."""
    constraints = [block for block in model.nonsmooth if block.function.is_constraint]
    if not constraints:
        return True
    zeros, box = np.zeros(model.size), Proximable(model.chi.lower, model.chi.upper)
    bare = Model(Smooth(0.0, zeros, zeros, zeros, []), Blocks(constraints, model.size), box)
    for finish, state in _side_solve(bare, monitor):
        if state.candidate.verdict.primal_residual <= 10 * _ROUNDING:
            return True
        if proves_infeasible(finish, state):
            return False
    return None


def has_descending_ray(model: Model, monitor: Monitor) -> bool:
    """Whether the objective falls for ever along some direction that the constraints allow.

    The steepest such direction minimises the slope at infinity plus a squared norm. That problem
    is strongly convex, and its solution is zero unless there is a ray.
    """
    f, chi, metric = model.f, model.chi, model.scales.metric
    everything = model.nonsmooth + [loss.block for loss in f.losses]
    if not f.cost.any() and all(block.function.floor() == 0 for block in everything):
        return False
    blocks = Blocks([_at_infinity(block) for block in everything], model.size)
    lower = np.where((chi.lower > -np.inf) | (f.ridge > 0), 0.0, -np.inf)
    upper = np.where((chi.upper < np.inf) | (f.ridge > 0), 0.0, np.inf)
    rays = Model(
        Smooth(0.0, f.cost, metric, np.zeros(model.size), []), blocks, Proximable(lower, upper)
    )
    forces = f.cost**2 + blocks.operator.squares.adjoint(
        blocks.each(lambda g, _: g.typical_slopes(np.ones(g.size))) ** 2
    )
    negligible = 1e-20 * (forces @ (1 / metric))
    for _, state in _side_solve(rays, monitor):
        direction, verdict = state.candidate.x, state.candidate.verdict
        length = metric @ direction**2
        if length <= negligible and verdict.dual_residual <= 1e-6:
            return False
        if verdict.primal_residual <= _ROUNDING and verdict.objective < 0 and length > negligible:
            slopes = np.abs(f.cost) @ np.abs(direction) + sum(
                abs(b.value(direction)) for b in blocks.blocks
            )
            if verdict.objective - length / 2 < -1e-7 * slopes and verdict.shortfall < 1e4:
                return True
    return False


def _at_infinity(block: Block) -> Block:
    function, operator = block.function, block.operator
    if isinstance(function, QuadraticForm):
        rows = function.root() if function.width <= _WIDEST_DECOMPOSED else function.matrix
        function, operator = Square(np.ones(rows.shape[0])), product(explicit(rows), operator)
    return Block(function.recession(), operator, np.zeros(function.size))
