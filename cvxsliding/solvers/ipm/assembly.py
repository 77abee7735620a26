"""The sparsity pattern of the KKT matrix, and the order in which it is eliminated."""

import numpy as np

from cvxsliding.arrays import join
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


def kkt_layout(form: ConicForm) -> Partition:
    """Return the cheapest layout. Dense arrays stay apart, unless they are many and small."""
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
    """Return the matrix on the unknowns, the kept rows and the cones' extra nodes, in that order.

    The edges whose values change from step to step come first.
    """
    size = form.size
    is_free = np.ones(size, dtype=bool)
    is_free[form.fixed] = False
    changing = []
    signs = [np.ones(size), -np.ones(form.kept_rows)]
    extra = size + form.kept_rows
    for cone, at in form.cone_rows:
        count = len(cone.extra_signs)
        nodes = np.concatenate([size + np.arange(at.start, at.stop), extra + np.arange(count)])
        first, second = cone.edges()
        changing.append((nodes[first], nodes[second]))
        signs.append(np.asarray(cone.extra_signs))
        extra += count
    panels = []
    is_plain = np.arange(rows.size) < form.kept_rows
    for rotated in form.eigenbasis_rows:
        is_plain[rotated.rows] = False
        if rotated.is_dense:
            panels += rotated.panels()
        else:
            changing.append(rotated.edges())
    firsts, seconds = zip(*changing, strict=True)
    changing_count = sum(map(len, firsts))
    entries = rows.entries.where(is_plain[rows.entries.rows] & is_free[rows.entries.columns])
    edges = form.quadratic.edges
    edges = edges.where(is_free[edges.rows] & is_free[edges.columns])
    for left, core, right in rows.chains:
        ports = Entries(left.columns, size + left.rows, left.values, core.shape[0]).compact()
        border = right.entries.where(is_free[right.entries.columns]).compact()
        if len(border.rows):
            panels.append(Panel(ports, core.array, border))  # type: ignore[attr-defined]
    panels = [p.transposed() if _support(p.ports) < _support(p.border) else p for p in panels]
    blocks = []
    for nodes, block in form.quadratic.blocks:
        keep = is_free[nodes]
        if keep.any():
            blocks.append((nodes[keep], block if keep.all() else block[np.ix_(keep, keep)]))
    return SymmetricMatrix(
        extra,
        np.concatenate([*firsts, entries.columns, edges.rows]),
        np.concatenate([*seconds, size + entries.rows, edges.columns]),
        np.concatenate([np.zeros(extra + changing_count), entries.values, edges.values]),
        join(signs) > 0,
        changing_count,
        panels,
        blocks,
    )


def _support(entries: Entries) -> int:
    return int(np.count_nonzero(np.bincount(entries.columns)))
