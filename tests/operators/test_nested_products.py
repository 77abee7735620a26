"""Products of many operators, as where a loop eliminates the states of a linear system."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import cvxsliding
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.explicit import Dense, Sparse
from cvxsliding.operators.external import External
from tests.helpers import assert_matches_clarabel, minimise, solve


def stable_matrix(order, is_normal, seed=0):
    rng = np.random.default_rng(seed)
    rotation = 0.99 * np.linalg.qr(rng.standard_normal((order, order)))[0]
    basis = np.eye(order) if is_normal else rng.standard_normal((order, order))
    return basis @ rotation @ np.linalg.inv(basis)


def final_state(advance, B, inputs):
    state = cp.Constant(np.ones(len(B)))
    for step in range(inputs.shape[0]):
        state = advance(state) + B @ inputs[step]
    return state


def ridge_control(A, advance, steps):
    """The model, and its optimum from the controllability matrix."""
    B = np.random.default_rng(1).standard_normal((len(A), 2))
    inputs = cp.Variable((steps, 2))
    problem = minimise(cp.sum_squares(final_state(advance, B, inputs)) + cp.sum_squares(inputs))
    drift = np.linalg.matrix_power(A, steps).sum(axis=1)
    controllability = np.hstack([np.linalg.matrix_power(A, power) @ B for power in range(steps)])
    return problem, drift @ np.linalg.solve(
        np.eye(len(A)) + controllability @ controllability.T, drift
    )


@pytest.mark.parametrize("states", [65, 70, 150])
@pytest.mark.parametrize("is_normal", [True, False])
def test_a_dense_rollout_reaches_its_optimum(states, is_normal):
    A = stable_matrix(states, is_normal)
    problem, optimum = ridge_control(A, lambda x: A @ x, 20)
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("is_normal", [True, False])
def test_a_matrix_free_rollout_reaches_its_optimum(is_normal):
    A = stable_matrix(30, is_normal)
    wrapped = cvxsliding.operator(aslinearoperator(A))
    problem, optimum = ridge_control(A, lambda x: wrapped @ x, 12)
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(optimum, rel=1e-5)


def test_euler_steps_do_not_double_the_work_each():
    A = stable_matrix(70, is_normal=True)
    slope = A - np.eye(70)
    problem, optimum = ridge_control(A, lambda x: x + slope @ x, 10)
    solve(problem)
    assert problem.value == pytest.approx(optimum, rel=1e-5)
    rows = Affine.selecting(np.arange(70))
    for _ in range(14):
        rows = Affine.total([rows, rows.through(Dense(slope))])
    assert not any(chain.right.chains for chain in rows.chains)


def test_a_dense_rollout_with_limits_on_its_inputs():
    A = stable_matrix(80, is_normal=True)
    B = np.random.default_rng(1).standard_normal((80, 2))
    inputs = cp.Variable((30, 2))
    cost = cp.sum_squares(final_state(lambda x: A @ x, B, inputs)) + cp.sum_squares(inputs)
    assert_matches_clarabel(minimise(cost, cp.abs(inputs) <= 0.2))


def test_factors_of_low_rank_are_not_multiplied_out():
    rng = np.random.default_rng(0)
    tall = Dense(rng.standard_normal((1000, 10)))
    wide = Dense(rng.standard_normal((10, 1000)))
    (chain,) = Affine.selecting(np.arange(1000)).through(wide).through(tall).chains
    assert chain.core is tall


@pytest.mark.parametrize("steps", [2, 20, 150])
@pytest.mark.parametrize("is_explicit", [True, False])
def test_sizes_are_those_of_the_product(steps, is_explicit):
    order = 260
    A = stable_matrix(order, is_normal=False)
    core = Sparse(A) if is_explicit else External(aslinearoperator(A))
    rows = Affine.selecting(np.arange(order))
    for _ in range(steps):
        rows = rows.through(core)
    operator = rows.operator(order)
    squares = np.linalg.matrix_power(A, steps) ** 2
    ones = np.ones(order)
    for found, true in [
        (operator.row_sizes(ones) ** 2, squares.sum(axis=1)),
        (operator.column_sizes(ones) ** 2, squares.sum(axis=0)),
        (operator.squares.apply(ones), squares.sum(axis=1)),
        (operator.squares.adjoint(ones), squares.sum(axis=0)),
    ]:
        assert np.abs(np.log10(found / true)).max() < 2.5
    assert operator.entrywise(0).apply(ones) == pytest.approx(order)
