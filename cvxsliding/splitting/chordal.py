"""The chordal decomposition of a sparse semidefinite constraint into small overlapping blocks.

By Agler's theorem, a matrix with a chordal pattern is semidefinite if and only if it is a sum of
semidefinite blocks, one on each clique. New columns say how each block and its parent divide their
common entries. The blocks' duals then agree there, and postsolve completes them to one
semidefinite matrix (Grone's theorem).
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices
from cvxsliding.functions.spectral import SemidefiniteCone
from cvxsliding.functions.triangles import pack, packed_size, positions, triangle, unpack
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.clique_tree import Clique, block_work, clique_tree, psd_completion
from cvxsliding.splitting.congruence import equilibration_factors
from cvxsliding.splitting.postsolve import Reduction

# A smaller matrix costs less than the calls that its blocks would take.
_LEAST_ORDER = 16
# Blocks must save most of a Newton step. They also slow first-order steps down, so a Newton step
# on them may cost only about a hundred eigendecompositions of the whole matrix.
_MOST_WORK_FRACTION = 0.05
_MOST_WORK_PER_CUBE = 1000


def decompose_sparse_cones(program: Program) -> Reduction:
    terms = []
    size = program.size
    pieces: dict[Term, list[_Decomposition]] = {}
    for term in program.terms:
        if not (trees := _trees(term)):
            terms.append(term)
            continue
        pieces[term] = []
        for group, tree in enumerate(trees):
            blocks = _Decomposition(term.restricted(np.array([group])), tree, size)
            pieces[term].append(blocks)
            terms += blocks.terms
            size = blocks.end
    if not pieces:
        return None

    def postsolve(answer: Answer) -> None:
        answer.x, answer.bound_duals = answer.x[: program.size], answer.bound_duals[: program.size]
        for term, matrices in pieces.items():
            answer.duals[term] = np.concatenate([blocks.dual(answer) for blocks in matrices])

    def padded(values: Array, fill: float) -> Array:
        return np.pad(values, (0, size - program.size), constant_values=fill)

    lower, upper = padded(program.lower, -np.inf), padded(program.upper, np.inf)
    cost = padded(program.cost, 0.0)
    return replace(program, cost=cost, lower=lower, upper=upper, terms=terms), postsolve


def _trees(term: Term) -> list[list[Clique]] | None:
    """Return the clique tree of each matrix of a term, or None if decomposing would not pay."""
    cone, argument = term.function, term.argument
    if not isinstance(cone, SemidefiniteCone) or cone.order < _LEAST_ORDER:
        return None
    is_filled = cone.grouped((argument.entry_counts() != 0) | (argument.offset != 0))
    if is_filled.mean() > 0.6:  # two blocks of half the order, with little overlap, fill as much
        return None
    trees = [clique_tree(filled[positions(cone.order)]) for filled in is_filled]
    work = sum(block_work(clique.order) for tree in trees for clique in tree) / cone.groups
    most = min(_MOST_WORK_FRACTION * block_work(cone.order), _MOST_WORK_PER_CUBE * cone.order**3)
    return trees if work <= most else None


class _Decomposition:
    """The constraints that stand for one matrix. Their new columns run from `start` to `end`."""

    def __init__(self, whole: Term, cliques: list[Clique], start: int) -> None:
        self._cliques = cliques
        self._order = sum(len(clique.own) for clique in cliques)
        # The separator's rows come first, so its entries are the first of a packed block.
        self._overlaps = [packed_size(len(clique.separator)) for clique in cliques]
        self._places = [_packed(positions(self._order), clique.rows) for clique in cliques]
        self.end = start + sum(self._overlaps)
        # The new columns have no size of their own to go by, so the entries get like sizes.
        self._factors = equilibration_factors(whole.argument, self._order)
        matrix = whole.argument.scaled(self._factors)
        columns = np.arange(start, self.end)
        parts: dict[Clique, list[Affine]] = {}
        slices = consecutive_slices(self._overlaps)
        for clique, places, own in zip(cliques, self._places, slices, strict=True):
            overlap = Affine.selecting(columns[own])
            parts[clique] = [Affine.stacked([overlap, matrix.take(places[overlap.size :])])]
            if parent := clique.parent:
                rows = (clique.separator[:, None] == parent.rows).argmax(axis=1)
                target = _packed(positions(parent.order), rows)
                parts[parent].append(overlap.scaled(-1.0).moved(target, packed_size(parent.order)))
        sources = whole.present_sources()
        self.terms = [
            Term(SemidefiniteCone(1, clique.order), Affine.total(parts[clique]), sources)
            for clique in cliques
        ]

    def dual(self, answer: Answer) -> Array:
        known = np.zeros(packed_size(self._order))
        for term, places, shared in zip(self.terms, self._places, self._overlaps, strict=True):
            known[places[shared:]] = answer.duals[term][shared:]
        multiplier = unpack(-np.nan_to_num(known, posinf=0.0, neginf=0.0), self._order)[0]
        return -self._factors * pack(psd_completion(multiplier, self._cliques))


def _packed(matrix: Array, rows: Array) -> Array:
    """Return the lower triangle of the block in these rows and columns."""
    below, beside, _ = triangle(len(rows))
    return matrix[rows[below], rows[beside]]
