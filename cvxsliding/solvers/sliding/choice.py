"""Which structures have an outer loop of their own, to run before the general one."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from cvxsliding.arrays import Array
from cvxsliding.jit import repays_loading
from cvxsliding.model.model import Model
from cvxsliding.solvers.candidates import Candidate
from cvxsliding.solvers.kept import Kept
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.sliding import working_set
from cvxsliding.solvers.sliding.column_pool import is_dense
from cvxsliding.solvers.sliding.coordinate_newton import CoordinateNewton
from cvxsliding.solvers.sliding.fits import Fits
from cvxsliding.solvers.sliding.norms import NormsAsLosses
from cvxsliding.solvers.sliding.pursuit import Pursuit
from cvxsliding.solvers.sliding.quasi_newton import QuasiNewton

# About how many more gradients sparse data costs without the compiled sweeps.
_LOST_WITHOUT_SWEEPS = 150


class OuterLoop(Protocol):
    @property
    def work(self) -> float:
        """What it has spent so far."""

    def iterates(self) -> Iterator[Candidate]:
        """One for each outer iteration, for as long as it makes headway."""


MakeLoop = Callable[[Model, Meter, float, Array], OuterLoop]
"""From a model, a meter, a tolerance and a start."""


def special_loop(model: Model, x: Array, kept: Kept) -> MakeLoop | None:
    if QuasiNewton.applies(model):
        return QuasiNewton
    if Pursuit.applies(model):
        return partial(Pursuit, kept=kept)
    return _sweeps(model, x, kept) or (NormsAsLosses if NormsAsLosses.applies(model, x) else None)


def _sweeps(model: Model, x: Array, kept: Kept) -> MakeLoop | None:
    if not CoordinateNewton.applies(model):
        return None
    if working_set.applies(model) and model.f.is_quadratic and x.any():
        return None  # along a path, the Gram matrix of one working set serves many solves
    lost = _LOST_WITHOUT_SWEEPS * (model.f.work + 2 * model.h.operator.work)
    is_ready = is_dense([block.operator for block in Fits.blocks_of(model)]) or repays_loading(lost)
    return partial(CoordinateNewton, kept=kept) if is_ready else None
