"""What a node is, whatever its class is called in this version of CVXPY."""

import functools
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.constraints.constraint import Constraint
from cvxpy.transforms.partial_optimize import PartialProblem

Node: TypeAlias = Any  # a CVXPY expression or constraint

PRODUCTS = ("MulExpression", "multiply", "kron", "convolve", "conv")
"""The kinds of node that are linear in each of two factors."""
_NOT_ATOMS = (cp.Variable, cp.Parameter, cp.Constant, PartialProblem, cp.transforms.indicator)


def kind(node: Node) -> str:
    """Return the name under which the tables of rules know the node."""
    return _kind_of_class(node.__class__)


def arguments(node: Node) -> list[Node]:
    """Return the nodes directly below. A nested problem has its objective, then its constraints."""
    if kind(node) != "PartialProblem":
        return node.args
    (problem,) = node.args
    return [problem.objective.args[0], *problem.constraints]


def is_constraint(node: Node) -> bool:
    return _is_constraint_class(node.__class__)


def defining_class(cls: type) -> type:
    """Return the ancestor that gives a class its meaning.

    A subclass that computes another value, as `log1p` does under `log`, is another atom.
    """
    for ancestor in cls.__mro__:
        if ancestor in _NOT_ATOMS or vars(ancestor).keys() & {"numeric", "residual"}:
            return ancestor
    return cls


@functools.cache
def _is_constraint_class(cls: type) -> bool:
    return issubclass(cls, Constraint)


@functools.cache
def _kind_of_class(cls: type) -> str:
    owner = defining_class(cls)
    if owner in _public_atoms():
        return _public_atoms()[owner]
    # A user's own atom may share its name with one of CVXPY's.
    is_stock = owner.__module__.startswith(("cvxpy.", "cvxsliding."))
    return owner.__name__ if is_stock else f"{owner.__module__}.{owner.__name__}"


@functools.cache
def _public_atoms() -> dict[type, str]:
    """Return the kind of each class, found by calling CVXPY's functions, whose names are stable."""
    x = cp.Variable(2)
    X = cp.Variable((2, 2))
    c = np.ones(2)
    of_vector = (
        "abs norm1 norm_inf max min huber logistic exp log_sum_exp log log1p entr cummax cumsum "
        "conj real imag"
    )
    of_matrix = "normNuc sigma_max lambda_max log_det trace upper_tri"
    samples = {name: getattr(cp, name)(x) for name in of_vector.split()}
    samples |= {name: getattr(cp, name)(X) for name in of_matrix.split()}
    for name in ("maximum", "minimum", "kl_div", "rel_entr", "dotsort", "multiply"):
        samples[name] = getattr(cp, name)(x, c)
    samples |= {
        "sum_largest": cp.sum_largest(x, 1),
        "Pnorm": cp.pnorm(x, 2),
        "quad_over_lin": cp.quad_over_lin(x, 1),
        "power": cp.power(x, 2),
        "QuadForm": cp.quad_form(x, np.eye(2)),
        "MatrixFrac": cp.matrix_frac(x, X),
        "AddExpression": x + c,
        "NegExpression": -x,
        "MulExpression": X @ c,
        "DivExpression": x / c,
        "Sum": cp.sum(x),
        "index": x[:1],
        "special_index": x[[0]],
        "transpose": X.T,
        "reshape": cp.reshape(X, (4,), order="F"),
        "diag_vec": cp.diag(x),
        "diag_mat": cp.diag(X),
        "Hstack": cp.hstack([x, x]),
        "Vstack": cp.vstack([x, x]),
        "kron": cp.kron(np.eye(2), X),
        "convolve": cp.convolve(c, x),
        "Wrap": cp.psd_wrap(X),
    }
    return {defining_class(type(sample)): name for name, sample in samples.items()}
