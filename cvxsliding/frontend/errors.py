"""Errors that name an expression, and the short text that names it."""

import cvxpy as cp
import numpy as np

from cvxsliding.frontend.nodes import Node, arguments, kind
from cvxsliding.frontend.stock_solvers import fallback_route, stock_route

_LONGEST_TEXT = 100
_DEEPEST = 7
_INFIX = {
    "AddExpression": " + ",
    "MulExpression": " @ ",
    "multiply": " * ",
    "DivExpression": " / ",
    "Inequality": " <= ",
    "Equality": " == ",
}
_SPELLINGS = {
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
    "GeoMean": "geo_mean",
    "PartialProblem": "partial_optimize",
    "SuppFuncAtom": "suppfunc",
}
_INVISIBLE = {"Promote", "broadcast_to"}


class UnsupportedProblemError(cp.SolverError):
    """The model is valid CVXPY, but `rf_sliding` or the chosen algorithm cannot solve it."""


def unsupported(node: Node, reason: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"rf_sliding cannot handle {shorten(node)}: {reason}. Rewrite that part, solve "
        f"{stock_route()} for a stock solver, or {fallback_route('CLARABEL')}."
    )


def not_continuous(node: Node) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"rf_sliding cannot handle {shorten(node)}: it is integer or otherwise discrete, "
        f"and only continuous models are supported. Solve {stock_route()}, so that CVXPY picks "
        f"a mixed-integer solver, or for a linear model {fallback_route('SCIPY')}."
    )


def check_is_continuous(variable: Node) -> None:
    if variable.attributes["boolean"] or variable.attributes["integer"]:
        raise not_continuous(variable)


def shorten(node: Node) -> str:
    """Return a one-line rendering, at a cost that does not grow with the expression."""
    text = _render(node, _DEEPEST)
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."


def _render(node: Node, depth: int) -> str:
    if isinstance(node, cp.Constant):
        if node.size == 1 and isinstance(node.value, np.ndarray | np.generic):
            return f"{node.value.item():.4g}"
        return f"<{'x'.join(map(str, node.shape))} array>"
    if isinstance(node, cp.Variable | cp.Parameter):
        return str(node.name())
    if depth == 0:
        return "..."
    name = kind(node)
    if name in _INVISIBLE or (name == "conj" and node.is_real()):
        return _render(node.args[0], depth)
    args = [node.f, node.args[0]] if name == "perspective" else arguments(node)
    parts = [_render(arg, depth - 1) for arg in args[:3]]
    if len(args) > 3:
        parts.append("...")
    operands = [
        f"({part})" if kind(arg) == "AddExpression" else part
        for arg, part in zip(args, parts, strict=False)
    ]
    if name in _INFIX:
        binds_weakly = name in ("AddExpression", "Inequality", "Equality")
        return _INFIX[name].join(parts if binds_weakly else operands).replace("+ -", "- ")
    if name == "OperatorProduct":
        return f"<{node.shape[0]}x{node.args[0].shape[0]} operator> @ {operands[0]}"
    if name == "PSD":
        return f"{operands[0]} >> 0"
    if name == "NegExpression":
        return f"-{operands[0]}"
    if name == "index":
        spans = (f"{k.start}" if k.stop == k.start + 1 else f"{k.start}:{k.stop}" for k in node.key)
        return f"{operands[0]}[{', '.join(spans)}]"
    if name == "special_index":
        return f"{operands[0]}[...]"
    if name == "quad_over_lin" and parts[1] == "1":
        return f"sum_squares({parts[0]})"
    if name == "power":
        parts.append(_render(node.p, 1))
    if name == "Pnorm":
        parts.append(str(node.p))
    if name == "Wrap":
        name = type(node).__name__
    spelled = _SPELLINGS.get(name, name)
    return f"{spelled.lower() if spelled.istitle() else spelled}({', '.join(parts)})"
