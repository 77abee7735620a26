"""What the front end assumes of CVXPY, and what it hands to the rest of the solver."""

import cvxpy as cp
import numpy as np
import pytest

from cvxsliding.frontend.context import Reusable
from cvxsliding.frontend.parser import parse


def test_definitions_give_nested_atoms_their_values_innermost_first():
    x = cp.Variable(3)
    objective = cp.exp(cp.norm(cp.abs(x - 1) + cp.square(x)))
    program = parse(cp.Problem(cp.Minimize(objective)), Reusable()).program
    x.value = np.array([0.5, -1.0, 2.0])
    point = np.concatenate([x.value, np.zeros(program.size - 3)])
    for definition in program.definitions:
        point[definition.columns] = definition.least(point)
    assert np.exp(point[program.definitions[-1].columns[0]]) == pytest.approx(objective.value)
