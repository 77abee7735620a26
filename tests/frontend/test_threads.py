"""A solve beside other threads that build models."""

import sys

import cvxpy as cp

from tests.helpers import minimise, solve


def test_a_solve_never_turns_the_counter_of_ids_back():
    """A profiler makes a variable at each call, which is where Python can switch threads."""
    made = []

    def make_variable(frame, event, argument):
        if event == "call" and len(made) < 3000:
            made.append(cp.Variable())

    problem = minimise(sum(cp.square(cp.Variable() - 1) for _ in range(5)))
    earlier = sys.getprofile()
    sys.setprofile(make_variable)
    try:
        solve(problem)
    finally:
        sys.setprofile(earlier)
    assert len({variable.id for variable in made}) == len(made)
