"""The order of the second-order methods."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from cvxsliding.arrays import clip
from cvxsliding.model.model import Model
from cvxsliding.solvers.candidates import Candidate, Proposal
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.newton.barrier.method import barrier_candidates, has_barrier
from cvxsliding.solvers.newton.certificates import conflicts, side_searches
from cvxsliding.solvers.newton.multipliers import MultiplierMethod
from cvxsliding.solvers.newton.planning import Planner
from cvxsliding.solvers.newton.whitening import make_finish

_ROUNDS_BEFORE_DOUBT = 12


def finish_proposals(
    model: Model, planner: Planner, meter: Meter, tol: float, start: Candidate
) -> Iterator[Proposal]:
    finish = make_finish(model, planner, meter, tol)
    x, y = finish.coordinates(start.x, start.duals())
    is_near = start.gauge.shortfall * tol < 1e-4
    is_sane = is_near or (np.abs(x) < 1e3 * finish.model.scales.sizes).all()
    if not (is_sane and np.isfinite(start.gauge.objective)):
        chi = finish.model.chi
        x, y = clip(np.zeros(model.size), chi.lower, chi.upper), np.zeros(len(y))
    if has_barrier(finish):
        if is_near:  # a barrier cannot use a good start, but a few semismooth steps may
            for state in islice(MultiplierMethod(finish, most_steps=4).rounds(x, y, 1e3), 4):
                yield state.candidate
                if not state.is_solved:
                    break
        for candidate in islice(barrier_candidates(finish, x), 6):
            yield candidate
            if candidate.gauge.shortfall < start.gauge.shortfall or not is_near:
                start, is_near = candidate, True
                x, y = finish.coordinates(candidate.x, candidate.duals())
    is_checked = False
    for number, state in enumerate(MultiplierMethod(finish).rounds(x, y, 1e3 if is_near else 10.0)):
        yield state.candidate
        yield from conflicts(finish, state)
        is_far = (np.abs(state.x) > 1e5 * finish.model.scales.sizes).any()
        if not is_checked and (is_far or number >= _ROUNDS_BEFORE_DOUBT):
            is_checked = True
            yield from side_searches(model, meter)
