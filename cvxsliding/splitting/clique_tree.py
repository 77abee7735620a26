"""A sparse symmetric pattern as a tree of dense blocks, and matrices that are known only there."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array
from cvxsliding.functions.triangles import packed_size

# What any block costs beyond its factorisation, so that tiny ones are joined.
_BLOCK_WORK = packed_size(4) ** 3


@dataclass(eq=False)
class Clique:
    """The rows of a block: those that its parent has too, and its own, which no ancestor has."""

    shared: Array
    own: Array
    parent: "Clique | None" = None

    @property
    def rows(self) -> Array:
        return np.concatenate([self.shared, self.own])

    @property
    def order(self) -> int:
        return len(self.shared) + len(self.own)


def block_work(order: int) -> float:
    """A Newton step factorises a dense matrix in the entries of each block."""
    return float(packed_size(order)) ** 3 + _BLOCK_WORK


def clique_tree(pattern: Array) -> list[Clique]:
    """Blocks that cover a boolean matrix, parents first."""
    cliques, turn = _eliminated(pattern)
    joined: dict[Clique, Clique] = {}
    for clique in cliques:
        if len(clique.shared):
            clique.parent = parent = cliques[turn[clique.shared].min()]
            apart = block_work(parent.order) + block_work(clique.order)
            if block_work(parent.order + len(clique.own)) <= apart:
                parent.own = np.concatenate([parent.own, clique.own])
                joined[clique] = parent
    for clique in reversed(cliques):
        while clique.parent in joined:
            clique.parent = joined[clique.parent]
    return [clique for clique in reversed(cliques) if clique not in joined]


def _eliminated(pattern: Array) -> tuple[list[Clique], Array]:
    """Each row with its neighbours as it is eliminated, by least degree, and each row's turn."""
    order = len(pattern)
    linked = pattern | np.eye(order, dtype=bool)
    degrees, turn, cliques = linked.sum(axis=1), np.empty(order, dtype=np.intp), []
    for number in range(order):
        row = int(degrees.argmin())
        linked[:, row] = False
        neighbours = np.flatnonzero(linked[row])
        linked[neighbours] |= linked[row]
        degrees[neighbours] = linked[neighbours].sum(axis=1)
        degrees[row], turn[row] = order + 1, number
        cliques.append(Clique(neighbours, np.array([row])))
    return cliques, turn


def completed(known: Array, cliques: list[Clique]) -> Array:
    """A matrix with the entries of `known` in the blocks, and about as semidefinite as they are.

    A block's own rows are taken as independent of all earlier rows, given the shared ones.
    """
    roots = np.sqrt(np.abs(known.diagonal()) + EPSILON * np.abs(known).max() + TINY)
    matrix = known / roots / roots[:, None]
    least = min(np.linalg.eigvalsh(matrix[np.ix_(one.rows, one.rows)])[0] for one in cliques)
    # With this added to the diagonal every block is definite, and then so is the completion.
    shift = 2 * max(-least, len(matrix) * EPSILON)
    is_done = np.zeros(len(matrix), dtype=bool)
    for clique in cliques:
        shared, own = clique.shared, clique.own
        earlier = np.setdiff1d(np.flatnonzero(is_done), shared, assume_unique=True)
        inner = matrix[np.ix_(shared, shared)] + shift * np.eye(len(shared))
        weights = np.linalg.solve(inner, matrix[np.ix_(shared, own)])
        filled = matrix[np.ix_(earlier, shared)] @ weights
        matrix[np.ix_(earlier, own)], matrix[np.ix_(own, earlier)] = filled, filled.T
        is_done[own] = True
    return matrix * roots * roots[:, None]
