"""The matrix of a `quad_form`, tested for definiteness."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Matrix
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.evaluation import post_order
from cvxsliding.frontend.parsing.tree import Tree
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.operators.definiteness import (
    ROUNDING,
    SINGLE_ROUNDING,
    diagonal_fraction,
    repaired,
    symmetric_part,
)

# The negative eigenvalue that CVXPY lets pass in a constant, and in a Parameter declared PSD.
_CONSTANT_TOLERANCE, _PARAMETER_TOLERANCE = 1e-10, 1e-8
_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


def checked_form(tree: Tree, node: Node) -> QuadraticForm | None:
    """Return the form in real entries, or None if it is zero.

    The real and the imaginary part of each complex entry lie side by side.
    """
    vector, constant = node.args
    if not tree.is_constant(constant):
        raise cp.DCPError(f"Problem does not follow DCP rules: {shorten(node)} is cubic.")
    matrix = _real_form(tree.matrix(constant), vector.is_complex())
    if not np.isfinite(matrix @ np.ones(matrix.shape[1])).all():
        raise tree.non_finite_error(node)
    matrix = symmetric_part(matrix)
    diagonal = matrix.diagonal()
    sign = -1.0 if diagonal.sum() < 0 and not _declares(constant, "is_psd") else 1.0
    fraction = diagonal_fraction(matrix, sign) if diagonal.any() else None
    if fraction is not None:
        return QuadraticForm(np.array([sign]), len(diagonal), matrix, fraction)
    relative, absolute = _tolerances(constant)
    if abs(matrix).sum(axis=1).max(initial=0.0) <= absolute:
        return None
    semidefinite = repaired(sign * matrix, relative, absolute)
    if semidefinite is None:
        raise cp.DCPError(
            f"The matrix of {shorten(node)} is not positive semidefinite: it has a negative "
            "eigenvalue beyond rounding, so the problem is not convex. Clip its eigenvalues "
            "at zero or add a multiple of the identity."
        )
    return QuadraticForm(np.array([sign]), len(diagonal), sign * semidefinite, 0.0)


def _real_form(matrix: Matrix, is_for_complex: bool) -> Matrix:
    if not is_for_complex:
        return matrix.real.copy() if matrix.dtype.kind == "c" else matrix
    kron = sp.kron if sp.issparse(matrix) else np.kron
    return kron(matrix.real, np.eye(2)) + kron(matrix.imag, _TIMES_I)


def _declares(node: Node, claim: str) -> bool:
    """Return whether a wrap such as `psd_wrap` makes the claim, without CVXPY's eigensolver."""
    return kind(node) == "Wrap" and claim in vars(type(node)) and getattr(node, claim)()


def _tolerances(constant: Node) -> tuple[float, float]:
    """Return the relative and the absolute tolerance for a negative eigenvalue.

    A matrix that the user declares semidefinite may be so only to single precision.
    """
    nodes = post_order([constant])
    if any(kind(n) == "Parameter" and (n.attributes["PSD"] or n.attributes["NSD"]) for n in nodes):
        return SINGLE_ROUNDING, _PARAMETER_TOLERANCE
    is_declared = any(_declares(node, "is_psd") or _declares(node, "is_nsd") for node in nodes)
    return SINGLE_ROUNDING if is_declared else ROUNDING, _CONSTANT_TOLERANCE
