"""Structures that have a method of their own: counted steps, and agreement with Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsliding.arrays import dense
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.composite import Sum, product
from cvxsliding.operators.explicit import Selection, Sparse, explicit
from cvxsliding.operators.structured import AlongAxis
from tests.helpers import minimise, solve


def documents(rows, columns, words, seed=0):
    """Counts of words whose frequencies follow Zipf's law, and a noisy score of a few of them."""
    rng = np.random.default_rng(seed)
    frequency = 1 / (np.arange(columns) + 10.0)
    chosen = rng.choice(columns, rows * words, p=frequency / frequency.sum())
    places = np.arange(rows).repeat(words), chosen
    design = sp.csc_array((np.full(rows * words, words**-0.5), places), shape=(rows, columns))
    score = design[:, :100:5] @ rng.standard_normal(20)
    return design, (score - score.mean()) / score.std() + 0.5 * rng.standard_normal(rows)


def test_sparse_data_is_held_by_reference_and_can_be_multiplied_out():
    design, _ = documents(2000, 300, 50)
    rng = np.random.default_rng(0)
    x, labels = rng.standard_normal(300), rng.standard_normal(2000)
    scores = Affine.selecting(np.arange(300)).shifted(1.0).through(Sparse(design)).scaled(labels)
    assert np.shares_memory(scores.chains[0].core.held.data, design.data)
    assert not scores.inlined().chains
    for affine in (scores, scores.inlined()):
        image = affine.operator(300).apply(x) + affine.offset
        np.testing.assert_allclose(image, labels * (design @ (x + 1)), atol=1e-12)


def test_a_product_reads_only_the_columns_in_use():
    design, _ = documents(6000, 900, 130)
    for used in (slice(0), slice(880, None, 2), slice(None)):
        x = np.zeros(900)
        x[used] = np.cos(np.arange(900))[used]
        np.testing.assert_allclose(Sparse(sp.csc_array(design)).apply(x), design @ x, atol=1e-12)


def test_repeated_entries_are_summed_in_a_copy():
    matrix = sp.csr_array(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert Sparse(matrix).squares.adjoint(np.ones(1)).tolist() == [4.0, 25.0]
    assert matrix.indices.tolist() == [1, 0, 1]


def test_large_sparse_data_that_is_not_finite_is_rejected():
    design, score = documents(2000, 300, 50)
    design.data[7] = np.inf
    with pytest.raises(ValueError, match="NaN or infinite"):
        solve(minimise(cp.sum_squares(design @ cp.Variable(300) - score)))


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
def test_columns_of_composed_maps_match_their_products(layout):
    rng = np.random.default_rng(0)
    core = explicit(layout(rng.standard_normal((6, 4))))
    rows = Selection(np.arange(6), rng.standard_normal(6), 6)
    shuffled = Selection(np.array([5, 0, 0, 2, 1, 3]), rng.standard_normal(6), 6)
    part = Selection(np.arange(2, 6), np.ones(4), 8)
    mixed = Selection(np.array([7, 1, 1, 3]), rng.standard_normal(4), 8)
    intercept = Selection(np.zeros(6, dtype=int), np.ones(6), 8)
    for operator in (
        Sum([product(rows, core, part), intercept]),
        product(shuffled, core, mixed),
        AlongAxis(core, 2, 1),
        AlongAxis(core, 1, 2),
    ):
        assert operator.has_columns
        for index in (np.array([7, 0, 3, 1]), np.array([4, 2]), np.array([0])):
            expected = np.column_stack([operator.apply(unit) for unit in np.eye(8)[index]])
            np.testing.assert_allclose(dense(operator.column_block(index)), expected)


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("power", [0, 2])
def test_the_squares_of_large_sparse_data_are_made_in_panels(layout, power):
    design, y = documents(6000, 900, 130)
    x, whole = np.cos(np.arange(900)), design.power(2) if power else (design != 0) * 1.0
    powers = Sparse(layout(design)).entrywise(power)
    assert not isinstance(powers, Sparse)
    np.testing.assert_allclose(powers.apply(x), whole @ x, atol=1e-10)
    for weights in (y, np.full(6000, 3.0)):
        np.testing.assert_allclose(powers.adjoint(weights), weights @ whole, atol=1e-10)


LONG_NORMS = {
    "alone": lambda x: (0,),
    "on a simplex": lambda x: (0, x >= 0, cp.sum(x) == 30),
    "with a second norm": lambda x: (0.1 * cp.norm(cp.diff(x, 2)),),
    "under equations": lambda x: (0, cp.sum(x[::2]) == 1, cp.sum(x[:700]) == 2),
}


@pytest.mark.parametrize("name", LONG_NORMS)
def test_the_norm_of_a_long_residual_takes_no_more_than_its_square(name):
    """The square over twice the optimal norm has the same solution and duals."""
    rng, x = np.random.default_rng(0), cp.Variable(2500)
    design = sp.random(8000, 2500, 0.004, "csr", random_state=rng)
    residual = design @ x - (design @ rng.random(2500) + rng.standard_normal(8000))
    penalty, *limits = LONG_NORMS[name](x)
    stats = solve(problem := minimise(cp.norm(residual) + penalty, *limits))
    assert problem.status == cp.OPTIMAL and not stats.newton_steps and stats.gradient_evals < 1000
    value, duals = problem.value, [limit.dual_value for limit in limits]
    squares = cp.sum_squares(residual) / (2 * np.linalg.norm(residual.value))
    solve(minimise(squares + penalty, *limits), warm_start=False, tol=1e-8)
    assert problem.objective.value == pytest.approx(value, rel=1e-6)
    for limit, dual in zip(limits, duals, strict=True):
        np.testing.assert_allclose(dual, limit.dual_value, rtol=1e-3, atol=1e-4)
