"""Sparse semidefinite constraints, solved as small overlapping blocks."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxsliding
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.splitting.clique_tree import clique_tree, psd_completion
from cvxsliding.splitting.split import Split
from tests.helpers import assert_matches_clarabel, clarabel, minimise, solve


def ring_with_chords(order, rng):
    """A symmetric matrix whose pattern needs fill to become chordal."""
    nodes = np.arange(order)
    matrix = np.zeros((order, order))
    matrix[nodes, nodes - 1] = rng.standard_normal(order)
    matrix[nodes[::3], nodes[::3] - 4] = rng.standard_normal(len(nodes[::3]))
    return matrix + matrix.T


@pytest.mark.parametrize("seed", range(10))
def test_blocks_cover_the_pattern_and_complete_to_a_semidefinite_matrix(seed):
    rng = np.random.default_rng(seed)
    pattern = rng.random((30, 30)) < 0.01 * seed
    pattern |= pattern.T
    cliques, covered = clique_tree(pattern), np.zeros_like(pattern)
    for clique in cliques:
        covered[np.ix_(clique.rows, clique.rows)] = True
        assert set(clique.separator) <= set(clique.parent.rows if clique.parent else ())
    assert covered[pattern].all()
    assert sorted(np.concatenate([clique.own for clique in cliques])) == list(range(30))

    factor, units = rng.standard_normal((30, 1 + seed % 3)), 10.0 ** rng.integers(-2, 3, (30, 1))
    matrix = (
        psd_completion(covered * (units * factor @ (units * factor).T), cliques) / units / units.T
    )
    assert matrix[covered] == pytest.approx((factor @ factor.T)[covered])
    assert np.linalg.eigvalsh(matrix)[0] > -1e-6


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_bound_on_a_cut_has_a_whole_dual_matrix(is_complex):
    rng = np.random.default_rng(0)
    weights = ring_with_chords(30, rng) * np.exp(1j * rng.random((30, 30)))
    weights = weights + weights.conj().T if is_complex else ring_with_chords(30, rng)
    y, scale = cp.Variable(30), cp.Parameter()
    problem = minimise(cp.sum(y), cp.diag(y) >> scale * weights)
    for scale.value in (1.0, 2000.0):
        solve(problem)
        dual = problem.constraints[0].dual_value
        assert problem.status == cp.OPTIMAL
        # Both sides are feasible and have one value.
        assert np.linalg.eigvalsh(np.diag(y.value) / scale.value - weights)[0] > -1e-6
        assert np.linalg.eigvalsh(dual)[0] > -1e-8
        assert dual.diagonal() == pytest.approx(1)
        assert scale.value * np.trace(dual @ weights) == pytest.approx(problem.value, rel=2e-6)
    blocks = Split(parse(problem, ParseCache()).program).presolve.program.terms
    assert max(term.function.order for term in blocks) < 20
    assert "semidefinite" in str(cvxsliding.explain(problem))


def test_an_ill_conditioned_band_takes_few_steps():
    stiffness, strain = cp.Variable(90, nonneg=True), sp.eye_array(90) - sp.eye_array(90, k=1)
    problem = minimise(cp.sum(stiffness), strain @ cp.diag(stiffness) @ strain.T >> np.eye(90))
    assert_matches_clarabel(problem, max_iters=60)


@pytest.mark.parametrize("dust", [0.0, 1e-17])
def test_the_units_of_rows_and_variables_do_not_matter(dust):
    rng = np.random.default_rng(0)
    weights, y = ring_with_chords(30, rng) + dust * np.eye(30), cp.Variable(30)
    expected = clarabel(minimise(cp.sum(y), cp.diag(y) >> weights))
    of_rows, of_y = 10.0 ** rng.integers(-2, 3, (2, 30))
    matrix = cp.multiply(np.outer(of_rows, of_rows), cp.diag(cp.multiply(of_y, y)) - weights)
    problem = minimise(of_y @ y, matrix >> 0)
    solve(problem, warm_start=False, max_iters=60)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=2e-6)


def test_scatter_along_a_band_is_not_taken_for_units():
    y, beside = cp.Variable(120), np.diag(np.random.default_rng(1).random(119), 1)
    problem = minimise(cp.sum(y), cp.diag(y) >> beside + beside.T)
    solve(problem, max_iters=25)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(2 * beside.sum(), rel=1e-6)


def test_certificates_pass_through_the_blocks():
    y, rng = cp.Variable(30), np.random.default_rng(0)
    limits = [cp.diag(y) >> ring_with_chords(30, rng) for _ in range(2)]
    for problem, status in [
        (minimise(cp.sum(y), *limits, cp.sum(y) <= 5), cp.INFEASIBLE),
        (minimise(y[4] - y[3], *limits), cp.UNBOUNDED),
    ]:
        solve(problem)
        assert problem.status == status


def test_an_indefinite_guess_at_a_certificate_completes_to_something_finite():
    known = 1e60 * ring_with_chords(30, np.random.default_rng(0))
    matrix = psd_completion(known, clique_tree(known != 0))
    assert np.isfinite(matrix).all()
    assert matrix[known != 0] == pytest.approx(known[known != 0])
