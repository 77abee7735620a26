"""The path-following loop, with Mehrotra's predictor and corrector."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.sorted_sum import SortedSum
from cvxsliding.functions.square import Square
from cvxsliding.solvers.candidates import Candidate
from cvxsliding.solvers.newton.barrier.base import Interior
from cvxsliding.solvers.newton.barrier.cones import Cones
from cvxsliding.solvers.newton.barrier.intervals import Diamond, Intervals, Largest
from cvxsliding.solvers.newton.barrier.smooth import Differentiable, Sublevel
from cvxsliding.solvers.newton.finish import Finish

_MOST_STEPS = 80
_SHARPEST = 1e9
_PROXIMITY = 1e-12


def _starter(function: Function) -> Callable[[Array, Array, Array], Interior] | None:
    """From z, its natural sizes and the natural rates to a first interior point."""
    match function:
        case Piecewise():
            return partial(Intervals.of, function)
        case Norm2() | Ball(p=2) | Epigraph(inner=Norm2() | Square()):
            return partial(Cones, function)
        case Epigraph() if function.inner.is_smooth:
            return partial(Sublevel, function)
        case Ball(groups=1):
            return partial(Diamond, function)
        case Max():
            return partial(Largest, function, np.full(function.groups, np.inf), function.weight)
        case SortedSum() if (
            0 < function.count_of_largest() < function.width * (1 + function.absolute)
        ):
            return partial(Largest, function, function.levels[:, 0], function.levels.sum(axis=1))
    return partial(Differentiable, function) if function.is_smooth else None


def has_barrier(finish: Finish) -> bool:
    functions = [function for function, _ in finish.blocks.fused]
    has_kinks = any(isinstance(g, Piecewise) or not g.is_smooth for g in functions)
    return finish.is_direct and has_kinks and all(map(_starter, functions))


def barrier_candidates(finish: Finish, x: Array) -> Iterator[Candidate]:
    """Yields at each step once the end is near, and stops where the path is lost."""
    blocks, system, meter = finish.blocks, finish.system, finish.meter
    operator, shift, z = blocks.operator, _PROXIMITY * finish.metric, blocks.image(x)
    parts = [
        (starter(z[rows], finish.image_sizes[rows], finish.rates[rows]), rows)
        for function, rows in blocks.fused
        if (starter := _starter(function))
    ]
    degree = max(sum(part.degree for part, _ in parts), 1)
    value, gradient = finish.quadratic.evaluate(x)[0]
    first = total = sum(part.complementarity() for part, _ in parts) + TINY
    remaining, stalls, y = 1.0, 0, join([part.y for part, _ in parts])
    for _ in range(_MOST_STEPS):
        meter.check_time()
        meter.newton_steps += 1
        sharpest = min(_SHARPEST, 1e6 * first / total)
        solve = system.factor(
            shift, Curvature.stacked([p.linearise(z[rows], sharpest) for p, rows in parts])
        )
        centring = correction = 0.0
        for is_corrector in (False, True):
            push = join([part.aim(centring, correction) for part, _ in parts])
            dx = -solve(gradient + operator.adjoint(y + push))
            dz = operator.apply(dx)
            crowding = np.max([part.follow(dz[rows]) for part, rows in parts])
            if not is_corrector:
                length = 1 / np.maximum(crowding, 1.0)
                share = sum(part.complementarity(length) for part, _ in parts) / total
                centring, correction = max(share**3, 1e-9) * total / degree, min(1.0, 10 * length)
        del solve  # so that two factorisations are never in memory at once
        length = 1 / np.maximum(crowding / (1 - min(0.01, max(share, 1e-3))), 1.0)
        while (
            length > 1e-6 and not sum(p.surprise(length) for p, _ in parts) <= 0.1 * length * total
        ):
            length /= 2
        stalls = stalls + 1 if not length > 1e-2 else 0
        if stalls > 3 or not np.isfinite(dx @ dx + length) or total > 1e8 * first:
            return
        bend = system.quadratic_product(dx)
        value += length * (dx @ (gradient + length / 2 * bend))
        x, z, gradient = x + length * dx, z + length * dz, gradient + length * bend
        for part, _ in parts:
            part.advance(length)
        y = join([part.y for part, _ in parts])
        total = sum(part.complementarity() for part, _ in parts) + TINY
        remaining *= 1 - length
        scale = abs(value + y @ z) + 1e-3 * (np.abs(y) @ np.abs(z)) + 1e-9 * first
        if total <= 0.3 * finish.tol * scale and remaining < 1e-6:
            pairs = [part.pair() for part, _ in parts]
            # A penalty or bound pins its variable where the dual outweighs the distance.
            step = 1 / finish.rates
            exact = finish.made_exact(x, blocks.resolve(z + step * y, step)[0])
            yield finish.candidate(
                exact, join([z for z, _ in pairs]), join([y for _, y in pairs]), "barrier"
            )
            value, gradient = finish.quadratic.evaluate(x)[0]
