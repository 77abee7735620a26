"""Symbolic analysis: the fill of a sparse factor, counted without computing the factor."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from cvxsliding.arrays import Array


def column_counts(size: int, rows: Array, columns: Array) -> Array:
    """Return the entries below the diagonal in each column of L, in minimum-degree order.

    The pattern is given by its edges, each once. This is the count of Gilbert, Ng and Peyton: row
    i of the factor is the union of the paths in the elimination tree from i's neighbours up to i.
    """
    if not len(rows):
        return np.zeros(size)
    place = _minimum_degree_places(size, rows, columns)
    low, high = np.minimum(place[rows], place[columns]), np.maximum(place[rows], place[columns])
    parent = _elimination_tree(size, low, high)
    visits = _preorder(parent)
    rank = np.empty(size, dtype=np.int64)
    rank[visits] = np.arange(size)
    row, ranks = np.divmod(np.sort(high * np.int64(size) + rank[low]), size)
    follows = row[1:] == row[:-1]
    # Two paths join at the highest parent of the nodes visited between their starts.
    joins = _range_maxima(parent[visits], ranks[:-1][follows] + 1, ranks[1:][follows] + 1)
    ends = np.concatenate([joins, row[np.append(~follows, True)]])
    counts = (np.bincount(low, minlength=size + 1) - np.bincount(ends, minlength=size + 1)).tolist()
    for node, above in enumerate(parent.tolist()):
        counts[above] += counts[node]
    return np.array(counts[:size], dtype=float)


def flops_bound(size: int, rows: Array, columns: Array) -> float:
    """Return the flops of an envelope factor, which a minimum-degree order nearly always beats."""
    is_dense = _is_dense(size, rows, columns)
    kept = ~(is_dense[rows] | is_dense[columns])
    ends = np.append(rows[kept], columns[kept]), np.append(columns[kept], rows[kept])
    place = np.empty(size, dtype=np.intp)
    graph = _graph(size, *ends, np.ones(len(ends[0])))
    place[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    firsts = np.arange(size)
    np.minimum.at(firsts, place[ends[0]], place[ends[1]])
    heights = (np.bincount(firsts, minlength=size) - 1.0).cumsum() + is_dense.sum()
    return float(heights @ heights)


def _is_dense(size: int, rows: Array, columns: Array) -> Array:
    """Mark the nodes that QDLDL's ordering puts last, as they would take it quadratic time."""
    return np.bincount(np.append(rows, columns), minlength=size) > 10 * np.sqrt(size)


def _graph(size: int, rows: Array, columns: Array, values: Array) -> sp.csr_array:
    return sp.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (size, size))


def _minimum_degree_places(size: int, rows: Array, columns: Array) -> Array:
    """Return each node's place in a minimum-degree order.

    SciPy offers its orderings only with a factorisation, so this asks for one that drops all
    entries. Its symmetric ordering takes seconds on random graphs. COLAMD orders M'M, which is the
    graph if M has a row for each edge.
    """
    is_dense = _is_dense(size, rows, columns)
    kept = ~(is_dense[rows] | is_dense[columns])
    total = size + int(kept.sum())
    diagonal = np.arange(total)
    edges = diagonal[size:]
    ends = (
        np.concatenate([diagonal, rows[kept], columns[kept]]),
        np.concatenate([diagonal, edges, edges]),
    )
    matrix = _graph(total, *ends, np.append(np.ones(total), np.zeros(2 * len(edges))))
    options = {"Equil": False, "RowPerm": "NOROWPERM"}
    factor = spilu(matrix.T, 1.0, 1.0, "basic", "COLAMD", 0.0, 1, 1, options)
    place = np.empty(size, dtype=np.int64)
    place[np.argsort(factor.perm_c[:size] + total * is_dense)] = diagonal[:size]
    return place


def _elimination_tree(size: int, low: Array, high: Array) -> Array:
    """Return each node's parent, or `size` for a root. A spanning forest has the same tree."""
    forest = minimum_spanning_tree(_graph(size, high, low, high.astype(float))).tocoo()
    below, above = np.minimum(forest.row, forest.col), np.maximum(forest.row, forest.col)
    order = above.argsort()
    parent = [size] * size
    ancestor = list(range(size))
    for node, top in zip(below[order].tolist(), above[order].tolist(), strict=True):
        while ancestor[node] != node:
            ancestor[node], node = top, ancestor[node]
        parent[node] = ancestor[node] = top
    return np.array(parent)


def _preorder(parent: Array) -> Array:
    """Return the tree's nodes in depth-first order."""
    # SciPy's search is quadratic in a node's children, so each child links to its next sibling.
    size = len(parent)
    children = parent.argsort(kind="stable")
    is_first = np.append(True, parent[children[1:]] != parent[children[:-1]])
    sources = np.where(is_first, parent[children], np.roll(children, 1))
    tree = _graph(size + 1, sources, children, np.ones(size))
    # The search takes the lower neighbour first, which is the child.
    return depth_first_order(tree, size, return_predecessors=False)[1:]


def _range_maxima(values: Array, starts: Array, stops: Array) -> Array:
    """Return the largest of each values[start:stop], from windows that double in length."""
    maxima = np.empty(len(starts), dtype=values.dtype)
    levels = np.frexp(stops - starts)[1] - 1
    for level in range(levels.max(initial=-1) + 1):
        at = np.flatnonzero(levels == level)
        span = 1 << level
        maxima[at] = np.maximum(values[starts[at]], values[stops[at] - span])
        values = np.maximum(values[:-span], values[span:])
    return maxima
