"""The proximal method of multipliers, as the finish runs it. `multipliers.py` has its iteration."""

from itertools import islice

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.model.model import Model
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.semismooth.certificates import conflicts, side_searches
from cvxsliding.solvers.semismooth.multipliers import MultiplierMethod
from cvxsliding.solvers.semismooth.whitening import make_finish

# A point whose errors are below this is a good start for semismooth steps.
_NEAR = 1e-4
# The first penalty, from a start that is near and from one that is not.
_NEAR_PENALTY, _FAR_PENALTY = 1e3, 10.0
# A start this many times the usual size of x is ignored, and an iterate suggests a ray.
_FAR_START, _FAR_ITERATE = 1e3, 1e5
# After this many rounds, a search for a certificate is worth its cost.
_ROUNDS_BEFORE_A_SEARCH = 12
# A short run takes at most this many rounds, and as many Newton steps in each.
_SHORT_RUN = 4


def _is_near(start: Start, tol: float) -> bool:
    return bool(start.candidate and start.candidate.estimate.kkt_error * tol < _NEAR)


class SemismoothNewton(Method[Model]):
    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        return True

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        self.stacked = make_finish(model, context.planner(model).semismooth, self.meter, self.tol)

    def iterate(self) -> Iteration:
        sizes = self.stacked.model.scales.sizes
        has_searched = False
        candidate = None
        for number, state in enumerate(MultiplierMethod(self.stacked).rounds(*self._first_point())):
            candidate = state.candidate
            yield candidate
            yield from conflicts(self.stacked, state)
            is_far = (np.abs(state.x) > _FAR_ITERATE * sizes).any()
            if not has_searched and (is_far or number >= _ROUNDS_BEFORE_A_SEARCH):
                has_searched = True
                yield from side_searches(self.model, self.meter)
        return self.start.after(candidate)

    def _first_point(self) -> tuple[Array, Array, float]:
        """Return x, y and the penalty."""
        model, given = self.stacked.model, self.start.candidate
        if given and np.isfinite(given.estimate.objective):
            x, y = self.stacked.coordinates(given.x, given.duals())
            if _is_near(self.start, self.tol):
                return x, y, _NEAR_PENALTY
            if (np.abs(x) < _FAR_START * model.scales.sizes).all():
                return x, y, _FAR_PENALTY
        x = clip(np.zeros(model.size), model.chi.lower, model.chi.upper)
        return x, np.zeros(self.stacked.blocks.size), _FAR_PENALTY


class ShortSemismoothNewton(SemismoothNewton):
    """A barrier cannot use a good start, but a few semismooth steps may."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        return _is_near(start, context.tol)

    def iterate(self) -> Iteration:
        given = self.start.candidate
        assert given
        x, y = self.stacked.coordinates(given.x, given.duals())
        rounds = MultiplierMethod(self.stacked, _SHORT_RUN).rounds(x, y, _NEAR_PENALTY)
        for state in islice(rounds, _SHORT_RUN):
            yield state.candidate
            if not state.is_solved:
                break
        return self.start
