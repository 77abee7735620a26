"""Every way to solve a Newton system, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.losses import loss_for
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.explicit import Dense, Sparse
from cvxsliding.solvers.newton.semismooth.linear_systems import DenseSystem

SIZE = 30


@pytest.mark.parametrize(
    ("fitted", "long", "single"), [(5, 4, SIZE), (5, 0, 0), (0, 4, 0), (0, 0, SIZE)]
)
def test_a_direct_system_solves_its_equations(fitted, long, single):
    rng = np.random.default_rng(0)
    data, ridge, shift = rng.standard_normal((fitted, SIZE)), rng.random(SIZE), rng.random(SIZE)
    rows = np.vstack([rng.standard_normal((long, SIZE)), 2 * np.eye(single, SIZE)])
    weights = rng.random(len(rows)) * (np.arange(len(rows)) != 1)
    losses = []
    if fitted:
        losses.append(loss_for(Block(Square(np.ones(fitted)), Dense(data), np.zeros(fitted))))
    quadratic = Smooth(0.0, np.zeros(SIZE), ridge, np.zeros(SIZE), losses)
    operator = Sparse(sp.csr_array(rows)) if len(rows) else Blocks([], SIZE).operator

    right_side = rng.standard_normal(SIZE)
    solution = DenseSystem(quadratic, operator).factor(shift, Curvature(weights))(right_side)
    matrix = 2 * data.T @ data + np.diag(ridge + shift) + rows.T * weights @ rows
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right_side), atol=1e-7)
