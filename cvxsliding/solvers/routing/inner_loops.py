"""Which inner loop sliding takes for the prox of h + chi."""

from collections.abc import Callable

from cvxsliding.arrays import Array
from cvxsliding.jit import repays_loading
from cvxsliding.model.model import Model
from cvxsliding.solvers.first_order.inner.dual_coordinate_ascent import DualCoordinateAscent
from cvxsliding.solvers.first_order.inner.dual_fista import DualFISTA
from cvxsliding.solvers.first_order.inner.few_rows import FewRowsNewton
from cvxsliding.solvers.first_order.inner.pdhg import PDHG

# Taking the rows of the dual one by one saves about this many steps on the whole of it.
_STEPS_SAVED = 1000


def inner_loop(
    model: Model, y: Array, metric_of: Callable[[Model], Array]
) -> DualFISTA | PDHG | DualCoordinateAscent:
    f, h, chi = model.f, model.h, model.chi
    # Kinks of sparse rows, such as a hinge loss, repay compiled code.
    if DualCoordinateAscent.applies(model) and repays_loading(_STEPS_SAVED * 2 * h.operator.work):
        return DualCoordinateAscent(model, y)
    metric = metric_of(model)
    # A few linear rows have a dual small enough for Newton's method.
    if FewRowsNewton.applies(h, chi):
        return FewRowsNewton(h, chi, metric, y)
    # The dual of a large sparse h, such as an image's total variation, is too flat for FISTA.
    if PDHG.applies(h, chi):
        # With a plain ridge the loop starts only once, and long first steps do no harm.
        is_ridge = not f.losses and f.ridge.all()
        return PDHG(h, chi, metric, y, metric if is_ridge else model.scales.metric)
    return DualFISTA(h, chi, metric, y)
