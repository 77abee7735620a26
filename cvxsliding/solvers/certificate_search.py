"""The search for proof that a model is infeasible or unbounded, by two auxiliary models.

Projection:  minimise |x - centre|^2 / 2 over the constraints. Either it has a solution, which is a
             feasible point, or its duals diverge along a Farkas certificate.
Recession:   minimise F_inf(d) + |d|^2 / 2, where F_inf is the recession function of the objective
             and the constraints. The solution is the steepest ray, or zero if there is none.

Both norms are those of a diagonal metric. The method that asks for the search supplies the solver.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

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
from cvxsliding.solvers.proposals import Candidate, FarkasCertificate, Proposal, Ray, SearchStep
from cvxsliding.solvers.pruning import pruned

Iterates = Iterator[Candidate | FarkasCertificate]
Solver = Callable[[Model, Array], Iterates]
"""The map from an auxiliary model and a starting point to a method's iterates on it."""

# A wider quadratic form is not factorised. Its matrix has the null space of its root.
_WIDEST_DECOMPOSED = 3000
# Entries below one of these fractions of a certificate's largest may be noise.
_NOISE_LEVELS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
# A direction this much shorter than the gradient is zero, once its dual residual is below the next.
_NEGLIGIBLE_LENGTH = 1e-10
_RECESSION_TOL = 1e-6


class CertificateSearch:
    """The two searches on one model, which share the feasible point.

    The solver is not kept: its owner keeps the search, and a cycle would hold on to large arrays.
    """

    def __init__(self, model: Model, feasibility_tol: float) -> None:
        self.model = model
        self.feasibility_tol = feasibility_tol
        """A point with this primal residual is feasible enough for a ray to start from."""
        self.feasible: Array | None = None
        """The most nearly feasible point of the projection, once that has begun."""

    def project(self, solve: Solver, x: Array, metric: Array) -> Iterator[Proposal]:
        """Find a feasible point near x, once. No ray then distracts from a Farkas certificate.

        With a metric of zero, every feasible point will do.
        """
        if self.feasible is not None:
            return
        self.feasible = x
        origins = _constraints(self.model)
        if not origins:
            return
        distance = Smooth(0.0, np.zeros(len(x)), metric, x, [], Tally())
        bounds = Proximable(self.model.chi.lower, self.model.chi.upper)
        least = np.inf
        for found in solve(Model(distance, Blocks(list(origins), len(x)), bounds), x):
            if isinstance(found, FarkasCertificate):
                duals = {origins[block]: y for block, y in found.duals[0].items()}
                yield FarkasCertificate(found.x, (duals, found.duals[1]))
                continue
            yield SearchStep()
            if found.estimate.primal_residual < least:
                self.feasible = found.x
                least = found.estimate.primal_residual
            if least <= self.feasibility_tol:
                return

    def rays(self, solve: Solver, x: Array, metric: Array) -> Iterator[Proposal]:
        """Yield rays from a feasible point near x, until the recession model shows none."""
        recession = _recession_model(self.model, metric)
        if recession is None:
            return
        yield from self.project(solve, x, metric)
        assert self.feasible is not None
        slopes = recession.h.each(lambda g, _: g.typical_slopes(np.ones(g.size)))
        squared_gradient = self.model.f.cost**2 + recession.h.operator.squares.adjoint(slopes**2)
        negligible = _NEGLIGIBLE_LENGTH**2 * (squared_gradient @ (1 / metric))
        for found in solve(recession, np.zeros(len(x))):
            if isinstance(found, FarkasCertificate):  # Zero is feasible, so it proves nothing.
                continue
            yield SearchStep()
            if metric @ found.x**2 <= negligible and found.estimate.dual_residual <= _RECESSION_TOL:
                return
            if found.estimate.objective < 0:
                yield from (Ray(self.feasible, kept) for kept in prunings(found.x, np.sqrt(metric)))


def prunings(vector: Array, weights: Array) -> Iterator[Array]:
    """Yield the vector without the entries that may be noise, by their weighted sizes."""
    sizes = np.abs(vector) * weights
    masks = ((vector != 0) & (sizes >= level * sizes.max()) for level in _NOISE_LEVELS)
    return pruned(vector, masks)


def _constraints(model: Model) -> dict[Block, Block]:
    """Return the constraints and the domains of the terms, each with the block that it is from."""
    origins = {}
    for block in [loss.block for loss in model.f.losses] + model.nonsmooth:
        function = block.function if block.function.is_constraint else block.function.domain()
        if function is not None:
            origins[replace(block, function=function)] = block
    return origins


def _recession_model(model: Model, metric: Array) -> Model | None:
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
