"""The linear algebra of the Newton methods, against dense solves and real factors."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block
from cvxsliding.model.losses import loss_for
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.entries import Entries
from cvxsliding.operators.explicit import Dense
from cvxsliding.solvers.linalg import fill
from cvxsliding.solvers.linalg.bordered import factoriser
from cvxsliding.solvers.linalg.partition import Partition, densified
from cvxsliding.solvers.linalg.refinement import refined
from cvxsliding.solvers.linalg.symmetric import Panel, SymmetricMatrix
from cvxsliding.solvers.semismooth.linear_systems import DenseSystem


def test_the_dense_semismooth_system_solves_its_equations():
    rng = np.random.default_rng(0)
    data, rows = rng.standard_normal((2, 5, 30))
    ridge, shift, right_side, weights = *rng.random((3, 30)), rng.random(5)
    loss = loss_for(Block(Square(np.ones(5)), Dense(data), np.zeros(5)))
    system = DenseSystem(Smooth(0.0, np.zeros(30), ridge, np.zeros(30), [loss]), Dense(rows))
    matrix = 2 * data.T @ data + np.diag(ridge + shift) + rows.T * weights @ rows
    solution = system.factor(shift, Curvature(weights))(right_side)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right_side), atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_the_symbolic_count_is_that_of_an_elimination(seed):
    size = 80
    edges = sp.triu(sp.random(size, size, 0.015 * (1 + seed), random_state=seed), 1).tocoo()
    rows, columns = edges.row.astype(np.intp), edges.col.astype(np.intp)
    place, pattern = fill._minimum_degree_places(size, rows, columns), np.zeros((size, size), bool)
    pattern[place[rows], place[columns]] = pattern[place[columns], place[rows]] = True
    expected = []
    for node in range(size):
        later = node + 1 + np.flatnonzero(pattern[node, node + 1 :])
        pattern[np.ix_(later, later)] = True
        expected.append(len(later))
    np.testing.assert_array_equal(fill.column_counts(size, rows, columns), expected)


def quasi_definite(rng, coupling):
    """A matrix on the columns and then the rows of the coupling, and its dense twin."""
    height, width = coupling.shape
    is_positive, entries = np.arange(width + height) < width, sp.coo_array(coupling)
    diagonal = np.where(is_positive, 1, -1) * (1 + rng.random(width + height))
    rows, columns = entries.col.astype(np.intp), width + entries.row.astype(np.intp)
    whole = np.diag(diagonal)
    whole[rows, columns] = whole[columns, rows] = entries.data
    values = np.concatenate([diagonal, entries.data])
    return SymmetricMatrix(width + height, rows, columns, values, is_positive), whole


@pytest.mark.parametrize("by_ports", [True, False])
@pytest.mark.parametrize("density", [0.0, 0.02, 0.1])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_bordered_solve_with_panels_and_a_block(by_ports, density, dtype, monkeypatch):
    rng = np.random.default_rng(0)
    matrix, whole = quasi_definite(rng, sp.random(50, 40, density, random_state=1))
    is_border = rng.random(90) < 0.1
    # A tall array whose lines are used twice, and a wide one.
    for ports, lines, border in [
        (40 + np.arange(40), np.arange(40) % 20, np.arange(6)),
        (np.arange(3, 40), np.arange(37), np.array([88, 85, 86])),
    ]:
        array = rng.standard_normal((lines.max() + 1, len(border))).astype(dtype)
        mixing = Entries(lines, ports, rng.standard_normal(len(ports)), len(array))
        matrix.panels.append(Panel(mixing, array, Entries.selecting(border)))
        part = np.zeros((90, 90))
        part[:, border] = mixing.csr(90).T @ array.astype(float)
        whole, is_border[border] = whole + part + part.T, True
    root, nodes = rng.standard_normal((4, 4)), np.array([9, 2, 7, 8])
    matrix.blocks.append((nodes, root @ root.T))
    whole[np.ix_(nodes, nodes)] += root @ root.T
    is_border[nodes] = True

    monkeypatch.setattr(Partition, "is_port_by_port", by_ports)
    b, factor = rng.standard_normal(90), factoriser(Partition(matrix, is_border))
    np.testing.assert_allclose(whole @ factor(matrix.values, False)(b), b, atol=1e-10)
    matrix.csr.read(matrix.values)
    np.testing.assert_allclose(matrix.apply(b), whole @ b, atol=1e-10)


def test_a_matrix_is_read_anew_where_it_changes():
    rng = np.random.default_rng(0)
    matrix, whole = quasi_definite(rng, sp.random(50, 40, 0.5, random_state=1))
    matrix.changing, b = 3, rng.standard_normal(90)
    interior, ends = (
        Partition(matrix, np.zeros(90, bool)).sparse_part,
        (matrix.rows, matrix.columns),
    )
    interior.column_counts()  # factorises other values
    for _ in range(3):
        matrix.values[:93] *= rng.uniform(1, 2, 93)
        np.fill_diagonal(whole, matrix.values[:90])
        whole[ends] = whole[ends[::-1]] = matrix.values[90:]
        np.testing.assert_array_equal(matrix.csr.read(matrix.values).toarray(), whole)
        np.testing.assert_allclose(whole @ interior.factor(matrix.values)(b), b, atol=1e-9)


def test_long_sparse_rows_become_a_panel():
    rng = np.random.default_rng(0)
    matrix, whole = quasi_definite(rng, sp.random(1200, 150, 0.5, random_state=0))
    moved, b = densified(matrix), rng.standard_normal(len(whole))
    assert [panel.array.shape for panel in moved.panels] == [(1200, 150)] and not len(moved.rows)
    moved.csr.read(moved.values)
    np.testing.assert_allclose(moved.apply(b), whole @ b, atol=1e-10)


def test_refinement_removes_a_regularisation_that_outweighs_a_few_pivots():
    diagonal, b = np.array([1e-9, 3e-9, 1.0, 2.0]), np.ones(4)
    solution, error, _ = refined(
        lambda v: diagonal * v, lambda r: r / (diagonal + 1e-7), b, np.zeros(4), np.full(4, 1e8)
    )
    assert error <= 1
    np.testing.assert_allclose(solution, 1 / diagonal, rtol=1e-6)
