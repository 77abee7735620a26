"""Which structures have an outer loop of their own, to run before the general one."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from cvxsliding.arrays import Array
from cvxsliding.jit import repays_loading
from cvxsliding.model.model import Model
from cvxsliding.solvers.cache import SolveCache
from cvxsliding.solvers.first_order.data_terms import DataTerms
from cvxsliding.solvers.first_order.lbfgs import LBFGS
from cvxsliding.solvers.first_order.smooth_norms import NormsAsLosses
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.working_set import restricted_sliding as working_set
from cvxsliding.solvers.working_set.basis_pursuit import BasisPursuit
from cvxsliding.solvers.working_set.column_pool import is_dense
from cvxsliding.solvers.working_set.proximal_newton import ProximalNewton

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


def special_loop(model: Model, x: Array, kept: SolveCache) -> MakeLoop | None:
    if LBFGS.applies(model):
        return LBFGS
    if BasisPursuit.applies(model):
        return partial(BasisPursuit, kept=kept)
    return _sweeps(model, x, kept) or (NormsAsLosses if NormsAsLosses.applies(model, x) else None)


def _sweeps(model: Model, x: Array, kept: SolveCache) -> MakeLoop | None:
    if not ProximalNewton.applies(model):
        return None
    if working_set.applies(model) and model.f.is_quadratic and x.any():
        return None  # along a path, the Gram matrix of one working set serves many solves
    lost = _LOST_WITHOUT_SWEEPS * (model.f.work + 2 * model.h.operator.work)
    is_ready = is_dense([block.operator for block in DataTerms.blocks_of(model)]) or repays_loading(
        lost
    )
    return partial(ProximalNewton, kept=kept) if is_ready else None
