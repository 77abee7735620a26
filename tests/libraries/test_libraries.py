"""Each library gives the same answers under our method as under its default solver."""

import cvxpy as cp
import numpy as np
import pytest

import cvxsliding
from benchmarks.backtest import recorded_solves
from cvxsliding.frontend.writing.results import SOLVER_NAME
from tests.end_to_end.test_docs import python_blocks
from tests.libraries.calls import CALLS

# The default solvers are the less accurate side, OSQP and SCS above all.
VALUE_TOLERANCE, OUTPUT_TOLERANCE = 1e-3, 3e-2


def assert_all_are_ours_and_optimal(solves):
    assert {(solve.solver, solve.status) for solve in solves} == {(SOLVER_NAME, cp.OPTIMAL)}


@pytest.mark.parametrize("name", CALLS)
def test_a_library_agrees_with_its_default_solver(name):
    with recorded_solves() as theirs:
        expected = CALLS[name]()
    with recorded_solves() as ours, cvxsliding.as_default():
        found = CALLS[name]()
    assert_all_are_ours_and_optimal(ours)
    if theirs[-1].status == cp.USER_LIMIT:  # OSQP on third derivatives, a free minimisation
        assert 0.99 * theirs[-1].value <= ours[-1].value <= theirs[-1].value
    else:
        assert ours[-1].value == pytest.approx(theirs[-1].value, rel=VALUE_TOLERANCE)
    np.testing.assert_allclose(found, expected, atol=OUTPUT_TOLERANCE * np.abs(expected).max())


def test_the_code_of_the_manual_runs_our_method(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with recorded_solves() as solves:
        exec(compile("\n".join(python_blocks("libraries.md")), "libraries.md", "exec"), {})
    assert_all_are_ours_and_optimal(solves)
