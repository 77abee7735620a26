"""The proximal method of multipliers with semismooth Newton steps, as a `Method`.

It minimises q(x) + g(Kx + c), as set out in `stacked_model.py`, by the iteration

    x+ = argmin of the augmented Lagrangian L_rho(., y) plus a proximal term around x,
    y+ = prox_{rho g*}(y + rho (Kx+ + c)).

`multipliers.py` has the details. This module chooses the start, and when to look for certificates.
"""

from itertools import islice

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.model.model import Model
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.semismooth.certificates import farkas_certificates, search_for_certificates
from cvxsliding.solvers.semismooth.multipliers import MultiplierMethod
from cvxsliding.solvers.semismooth.whitening import stacked_model_for

# A point whose errors are below this is a good start for semismooth steps.
_NEAR = 1e-4
# The first penalty parameter is large from a start that is near, and small from any other.
_NEAR_PENALTY, _FAR_PENALTY = 1e3, 10.0
# A start this many times the usual size of x is ignored, and an iterate suggests a ray.
_FAR_START, _FAR_ITERATE = 1e3, 1e5
# After this many outer iterations, a search for a certificate is worth its cost.
_ITERATIONS_BEFORE_A_SEARCH = 12
# A short run takes at most this many outer iterations, and as many Newton steps in each.
_SHORT_RUN = 4


def _is_near(start: Start, tol: float) -> bool:
    return bool(start.candidate and start.candidate.estimate.kkt_error * tol < _NEAR)


class SemismoothNewton(Method[Model]):
    """The full method. It takes any model, since conjugate gradients need only products."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        return True

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        planner = context.planner(model).semismooth
        self.stacked = stacked_model_for(model, planner, self.meter, self.tol)

    def iterate(self) -> Iteration:
        sizes = self.stacked.model.scales.sizes
        has_searched = False
        candidate = None
        iterates = MultiplierMethod(self.stacked).iterates(*self._first_point())
        for number, state in enumerate(iterates):
            candidate = state.candidate
            yield candidate
            yield from farkas_certificates(self.stacked, state)
            is_far = (np.abs(state.x) > _FAR_ITERATE * sizes).any()
            if not has_searched and (is_far or number >= _ITERATIONS_BEFORE_A_SEARCH):
                has_searched = True
                yield from search_for_certificates(self.model, self.meter)
        return self.start.after(candidate)

    def _first_point(self) -> tuple[Array, Array, float]:
        """Return x, y and the penalty parameter."""
        model = self.stacked.model
        given = self.start.candidate
        if given and np.isfinite(given.estimate.objective):
            x, y = self.stacked.coordinates(given.x, given.duals())
            if _is_near(self.start, self.tol):
                return x, y, _NEAR_PENALTY
            if (np.abs(x) < _FAR_START * model.scales.sizes).all():
                return x, y, _FAR_PENALTY
        x = clip(np.zeros(model.size), model.chi.lower, model.chi.upper)
        return x, np.zeros(self.stacked.blocks.size), _FAR_PENALTY


class ShortSemismoothNewton(SemismoothNewton):
    """A few iterations from a good start, which an interior-point method could not use."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        return _is_near(start, context.tol)

    def iterate(self) -> Iteration:
        given = self.start.candidate
        assert given
        x, y = self.stacked.coordinates(given.x, given.duals())
        iterates = MultiplierMethod(self.stacked, _SHORT_RUN).iterates(x, y, _NEAR_PENALTY)
        for state in islice(iterates, _SHORT_RUN):
            yield state.candidate
            if not state.is_solved:
                break
        return self.start
