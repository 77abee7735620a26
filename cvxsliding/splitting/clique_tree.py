"""The clique tree of a sparse symmetric pattern, and positive semidefinite completion along it.

A minimum-degree elimination makes the pattern chordal. A clique is then merged into its parent
wherever one block costs a Newton step less than the two.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array
from cvxsliding.functions.triangles import packed_size

# Any block costs this much beyond its factorisation, so that tiny ones are merged.
_BLOCK_WORK = packed_size(4) ** 3


@dataclass(eq=False)
class Clique:
    """The rows of a block: the separator, which its parent has too, and those of no ancestor."""

    separator: Array
    own: Array
    parent: "Clique | None" = None

    @property
    def rows(self) -> Array:
        return np.concatenate([self.separator, self.own])

    @property
    def order(self) -> int:
        return len(self.separator) + len(self.own)


def block_work(order: int) -> float:
    """Return the cost of a Newton step on a block, which factorises a matrix in its entries."""
    return float(packed_size(order)) ** 3 + _BLOCK_WORK


def clique_tree(pattern: Array) -> list[Clique]:
    """Return cliques that cover a boolean matrix, parents first."""
    cliques, position = _minimum_degree(pattern)
    joined: dict[Clique, Clique] = {}
    for clique in cliques:
        if len(clique.separator):
            clique.parent = parent = cliques[position[clique.separator].min()]
            apart = block_work(parent.order) + block_work(clique.order)
            if block_work(parent.order + len(clique.own)) <= apart:
                parent.own = np.concatenate([parent.own, clique.own])
                joined[clique] = parent
    for clique in reversed(cliques):
        while clique.parent in joined:
            clique.parent = joined[clique.parent]
    return [clique for clique in reversed(cliques) if clique not in joined]


def _minimum_degree(pattern: Array) -> tuple[list[Clique], Array]:
    """Return each row's clique in a minimum-degree elimination, and its position in the order."""
    order = len(pattern)
    linked = pattern | np.eye(order, dtype=bool)
    degrees = linked.sum(axis=1)
    position = np.empty(order, dtype=np.intp)
    cliques = []
    for number in range(order):
        row = int(degrees.argmin())
        linked[:, row] = False
        neighbours = np.flatnonzero(linked[row])
        linked[neighbours] |= linked[row]
        degrees[neighbours] = linked[neighbours].sum(axis=1)
        degrees[row] = order + 1
        position[row] = number
        cliques.append(Clique(neighbours, np.array([row])))
    return cliques, position


def psd_completion(known: Array, cliques: list[Clique]) -> Array:
    """Return a matrix that equals `known` in the cliques, and is about as semidefinite as they are.

    This is the completion of maximum determinant: a clique's own rows are taken as independent of
    all earlier rows, given the separator.
    """
    roots = np.sqrt(np.abs(known.diagonal()) + EPSILON * np.abs(known).max() + TINY)
    matrix = known / roots / roots[:, None]
    least = min(np.linalg.eigvalsh(matrix[np.ix_(one.rows, one.rows)])[0] for one in cliques)
    # With this added to the diagonal every block is definite, and then so is the completion.
    shift = 2 * max(-least, len(matrix) * EPSILON)
    is_done = np.zeros(len(matrix), dtype=bool)
    for clique in cliques:
        separator, own = clique.separator, clique.own
        earlier = np.setdiff1d(np.flatnonzero(is_done), separator, assume_unique=True)
        inner = matrix[np.ix_(separator, separator)] + shift * np.eye(len(separator))
        weights = np.linalg.solve(inner, matrix[np.ix_(separator, own)])
        filled = matrix[np.ix_(earlier, separator)] @ weights
        matrix[np.ix_(earlier, own)], matrix[np.ix_(own, earlier)] = filled, filled.T
        is_done[own] = True
    return matrix * roots * roots[:, None]
