"""A last move into the domains of the user's atoms, as CVXPY's own arithmetic sees them.

A solution on the edge of a domain meets it only to the feasibility tolerance, or only in our order
of summation. CVXPY would then evaluate the atom, and all above it, as NaN.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from cvxsliding.arrays import EPSILON, Array, clip, join
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.parser import Parsed
from cvxsliding.frontend.writing.point import UserPoint
from cvxsliding.functions.half_line import NEXT_TO_ZERO
from cvxsliding.operators.affine import Affine

# Each move aims this many times further inside than the last.
_MOST_MOVES, _GROWTH = 6, 3.0
_MOST_PRODUCTS = 100


def moved_inside(point: UserPoint, lower: Array, upper: Array) -> Array | None:
    """A point within the limits at which each atom has a value, if x is none and one is near."""
    lower, upper = np.minimum(lower, point.x), np.maximum(upper, point.x)
    atoms: dict[int, Node] = {}
    for move in range(_MOST_MOVES):
        if not (undefined := _undefined_atoms(point)):
            return point.x if move else None
        atoms |= {id(atom): atom for atom in undefined}
        limits = [limit.expr for atom in atoms.values() for limit in _linear_limits(atom)]
        misses = join([miss.ravel() for miss in point.values(limits)])
        if not (misses >= 0).any():
            break
        step = _inward(_rows(point.parsed, limits), misses, point.x, _GROWTH**move)
        point = UserPoint(point.parsed, clip(point.x + step, lower, upper))
    return None


def _undefined_atoms(point: UserPoint) -> list[Node]:
    """Those of real, affine arguments."""
    context = point.parsed.context
    if not context.confined:
        return []
    atoms = [
        node
        for node in context.tree.nodes
        if id(node) in context.confined
        and not any(id(arg) in context.curved or context.is_complex(arg) for arg in node.args)
    ]
    return [a for a, v in zip(atoms, point.values(atoms), strict=True) if not np.isfinite(v).all()]


def _linear_limits(atom: Node) -> list[Node]:
    return [one for one in atom._domain() if kind(one) == "Inequality" and one.variables()]


def _rows(parsed: Parsed, limits: list[Node]) -> Affine:
    context = parsed.context.fork()
    context.include(limits, limits[0])
    return Affine.stacked([context.affine(limit) for limit in limits]).compact()


def _inward(rows: Affine, misses: Array, x: Array, factor: float) -> Array:
    """The least move, relative to each entry of x, that takes all rows near the edge inside.

    So units do not matter, and a zero stays unless a row reads nothing else.
    """
    operator = rows.operator(len(x))
    reads_only_zeros = (misses >= 0) & (operator.squares.apply(x * x) == 0)
    units = np.abs(x) + (operator.squares.adjoint(1.0 * reads_only_zeros) > 0) * NEXT_TO_ZERO
    lengths = np.sqrt(operator.squares.apply(units**2))
    lengths[lengths == 0] = np.inf
    distances = np.where(lengths < np.inf, misses / lengths, -np.inf)
    depth = factor * (max(distances.max(), 0.0) + EPSILON)
    scale = (distances > -_GROWTH * depth) / lengths
    system = LinearOperator(
        operator.shape,
        lambda u: scale * operator.apply(units * u),
        lambda y: units * operator.adjoint(scale * y),
        dtype=float,
    )
    wanted = np.where(scale > 0, np.minimum(-1 - distances / depth, 0.0), 0.0)
    return depth * units * lsmr(system, wanted, maxiter=_MOST_PRODUCTS)[0]
