"""The pattern of a form's Newton system, and its layout."""

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.ipm.form import ConicForm
from cvxsliding.solvers.ipm.lifting import multiplied_out
from cvxsliding.solvers.linalg.partition import (
    INLINED_ENTRY_WORK,
    SPARSE_FLOP_WORK,
    Partition,
    best_partition,
    dense_work,
    densified,
)
from cvxsliding.solvers.linalg.symmetric import Panel, SymmetricMatrix


def laid_out(form: ConicForm) -> Partition:
    """Dense arrays stay apart, unless they are so many that they make a sparse matrix."""
    matrix = _assembled(form, form.rows)
    if len(form.rows.chains) > 1:
        border = len(np.unique(join([panel.border.columns for panel in matrix.panels])))
        inlined = sum(
            panel.array.size * (SPARSE_FLOP_WORK * min(panel.array.shape) + INLINED_ENTRY_WORK)
            for panel in matrix.panels
        )
        if inlined < dense_work(matrix, border) + 2e5 * len(matrix.panels) ** 2:
            matrix = _assembled(form, multiplied_out(form.rows).compact())
    return best_partition(densified(matrix))


def _assembled(form: ConicForm, rows: Affine) -> SymmetricMatrix:
    """The nodes are the unknowns, the rows that are not folded, and the parts' further ones."""
    size, kept = form.size, form.first_single
    is_free = np.ones(size, dtype=bool)
    is_free[form.fixed] = False
    firsts: list[Array] = []
    seconds: list[Array] = []
    signs, extra = [np.ones(size), -np.ones(kept)], size + kept
    for part, at in zip(form.parts, form.slices, strict=True):
        count = len(part.extra_signs)
        nodes = np.concatenate([size + np.arange(at.start, at.stop), extra + np.arange(count)])
        first, second = part.edges()
        firsts, seconds = [*firsts, nodes[first]], [*seconds, nodes[second]]
        signs.append(np.asarray(part.extra_signs))
        extra += count
    panels, is_plain = [], np.arange(rows.size) < kept
    for turned in form.turned:
        is_plain[turned.rows] = False
        if turned.is_dense:
            panels += turned.panels()
        else:
            first, second = turned.edges()
            firsts, seconds = [*firsts, first], [*seconds, second]
    changing = sum(map(len, firsts))
    entries, edges = rows.entries, form.quadratic.edges
    entries = entries.where(is_plain[entries.rows] & is_free[entries.columns])
    edges = edges.where(is_free[edges.rows] & is_free[edges.columns])
    for left, core, right in rows.chains:
        ports = Entries(left.columns, size + left.rows, left.values, core.shape[0]).compact()
        border = right.entries.where(is_free[right.entries.columns]).compact()
        if len(border.rows):
            panels.append(Panel(ports, core.array, border))  # type: ignore[attr-defined]
    panels = [p.transposed() if _support(p.ports) < _support(p.border) else p for p in panels]
    blocks = [
        (nodes, block) if keep.all() else (nodes[keep], block[np.ix_(keep, keep)])
        for nodes, block in form.quadratic.blocks
        if (keep := is_free[nodes]).any()
    ]
    return SymmetricMatrix(
        extra,
        np.concatenate([*firsts, entries.columns, edges.rows]),
        np.concatenate([*seconds, size + entries.rows, edges.columns]),
        np.concatenate([np.zeros(extra + changing), entries.values, edges.values]),
        join(signs) > 0,
        changing,
        panels,
        blocks,
    )


def _support(entries: Entries) -> int:
    return int(np.count_nonzero(np.bincount(entries.columns)))
