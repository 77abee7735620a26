"""A last move into the domains of the user's atoms, as CVXPY's own arithmetic sees them.

A solution on the edge of a domain meets it only to the feasibility tolerance, or only in our order
of summation. CVXPY would then evaluate the atom, and all above it, as NaN.
"""

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from cvxsliding.arrays import EPSILON, Array, clip, join
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.parser import Parsed
from cvxsliding.frontend.writing.point import UserPoint
from cvxsliding.functions.half_line import NEXT_TO_ZERO
from cvxsliding.operators.affine import Affine

_MOST_MOVES = 6
# Each move aims this many times further inside than the last.
_GROWTH = 3.0
_MOST_LSMR_ITERATIONS = 100


def moved_inside(point: UserPoint, lower: Array, upper: Array) -> Array | None:
    """Return a nearby point within the bounds at which every atom has a value.

    The result is None if x is such a point already, or if none is found.
    """
    lower, upper = np.minimum(lower, point.x), np.maximum(upper, point.x)
    atoms: dict[int, Node] = {}
    for move in range(_MOST_MOVES):
        undefined = _undefined_atoms(point)
        if not undefined:
            return point.x if move else None
        atoms |= {id(atom): atom for atom in undefined}
        limits = [limit for atom in atoms.values() for limit in _domain_limits(atom, point)]
        violations = join([value.ravel() for value in point.values(limits)])
        if not (violations >= 0).any():
            break
        step = _inward_step(_rows(point.parsed, limits), violations, point.x, _GROWTH**move)
        point = UserPoint(point.parsed, clip(point.x + step, lower, upper))
    return None


def _undefined_atoms(point: UserPoint) -> list[Node]:
    """Return the atoms with real, affine arguments that have no finite value at the point."""
    context = point.parsed.context
    if not context.output.with_domain:
        return []
    atoms = [
        node
        for node in context.tree.nodes
        if id(node) in context.output.with_domain
        and not any(id(arg) in context.curved or context.is_complex(arg) for arg in node.args)
    ]
    return [a for a, v in zip(atoms, point.values(atoms), strict=True) if not np.isfinite(v).all()]


def _domain_limits(atom: Node, point: UserPoint) -> list[Node]:
    """Return affine expressions that must be negative. Those of a matrix hold near the point."""
    limits = []
    for constraint in atom._domain():
        side = constraint.expr if constraint.variables() else None
        if side is not None and kind(constraint) == "Inequality":
            limits.append(side)
        elif side is not None and kind(constraint) == "PSD":
            value = point.values([side])[0]
            vectors = np.linalg.eigh(value + value.T)[1]
            limits.append(-cp.sum(cp.multiply(vectors, side @ vectors), axis=0))
    return limits


def _rows(parsed: Parsed, limits: list[Node]) -> Affine:
    context = parsed.context.fork()
    context.include(limits, limits[0])
    return Affine.stacked([context.affine(limit) for limit in limits]).compact()


def _inward_step(rows: Affine, violations: Array, x: Array, factor: float) -> Array:
    """Return the least-norm step, relative to each |x_j|, that takes rows near the edge inside.

    So the scale of a variable does not matter, and a zero stays unless a row reads nothing else.
    """
    operator = rows.operator(len(x))
    reads_only_zeros = (violations >= 0) & (operator.squares.apply(x * x) == 0)
    may_leave_zero = operator.squares.adjoint(reads_only_zeros.astype(float)) > 0
    column_scale = np.abs(x) + np.where(may_leave_zero, NEXT_TO_ZERO, 0.0)
    row_norms = np.sqrt(operator.squares.apply(column_scale**2))
    row_norms[row_norms == 0] = np.inf
    distances = np.where(row_norms < np.inf, violations / row_norms, -np.inf)
    depth = factor * (max(distances.max(), 0.0) + EPSILON)
    is_near_edge = distances > -_GROWTH * depth
    row_scale = is_near_edge / row_norms
    system = LinearOperator(
        operator.shape,
        lambda u: row_scale * operator.apply(column_scale * u),
        lambda y: column_scale * operator.adjoint(row_scale * y),
        dtype=float,
    )
    target = np.where(row_scale > 0, np.minimum(-1 - distances / depth, 0.0), 0.0)
    return depth * column_scale * lsmr(system, target, maxiter=_MOST_LSMR_ITERATIONS)[0]
