"""Errors that name an expression, and the short text that names it."""

from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

Node: TypeAlias = Any  # a CVXPY expression or constraint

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
_INVISIBLE = {"Promote", "broadcast_to", "conj"}


class UnsupportedProblemError(cp.SolverError):
    """The model is valid CVXPY, but `rf_sliding` or the chosen algorithm cannot solve it."""


def unsupported(node: Node, reason: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"rf_sliding cannot handle {shorten(node)}: {reason}. Rewrite that part, call "
        'prob.solve() without method= for a stock solver, or pass fallback="CLARABEL".'
    )


def kind(node: Node) -> str:
    """The class name, spelled alike in every supported version of CVXPY."""
    name = type(node).__name__.removesuffix("Approx")
    return {"Power": "power", "Trace": "trace"}.get(name, name)


def shorten(node: Node) -> str:
    """A one-line rendering whose cost does not grow with the expression."""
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
    if name in _INVISIBLE:
        return _render(node.args[0], depth)
    parts = [_render(arg, depth - 1) for arg in node.args[:3]] + ["..."] * (len(node.args) > 3)
    tight = [
        f"({part})" if kind(arg) == "AddExpression" else part
        for arg, part in zip(node.args, parts, strict=False)
    ]
    if name in _INFIX:
        loose = name in ("AddExpression", "Inequality", "Equality")
        return _INFIX[name].join(parts if loose else tight).replace("+ -", "- ")
    if name == "OperatorProduct":
        return "<{}x{} operator> @ {}".format(*node.linear_map.shape, tight[0])
    if name == "NegExpression":
        return f"-{tight[0]}"
    if name == "index":
        spans = (f"{k.start}" if k.stop == k.start + 1 else f"{k.start}:{k.stop}" for k in node.key)
        return f"{tight[0]}[{', '.join(spans)}]"
    if name == "special_index":
        return f"{tight[0]}[...]"
    if name == "quad_over_lin" and parts[1] == "1":
        return f"sum_squares({parts[0]})"
    if name == "power":
        parts.append(_render(node.p, 1))
    if name == "Pnorm":
        parts.append(str(node.p))
    spelled = "quad_form" if name == "QuadForm" else name
    return f"{spelled.lower() if spelled.istitle() else spelled}({', '.join(parts)})"
