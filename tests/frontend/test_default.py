"""The ways in for libraries: `METHOD` and `as_default`."""

import copy
import json
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import cvxpy as cp
import pytest

import cvxsliding
from cvxsliding.frontend.writing.results import SOLVER_NAME
from tests.helpers import lasso, minimise

STOCK = dict(vars(cp.Problem))
WORKER = """
import pickle, sys, cvxpy as cp
x = cp.Variable()
problem = cp.Problem(cp.Minimize(cp.abs(x - 1) + 2))
assert abs(problem.solve(**pickle.load(sys.stdin.buffer)) - 2) < 1e-6
"""


def who_solves(*positional, **keywords):
    """A stock solver's name, or our algorithm's."""
    problem, x = lasso(10, 3)
    problem = minimise(problem.objective.expr + cp.sum_squares(x))
    problem.solve(*positional, **keywords)
    stats = problem.solver_stats
    return stats.extra_stats.algorithm if stats.solver_name == SOLVER_NAME else stats.solver_name


@pytest.fixture(autouse=True)
def cvxpy_ends_as_it_was():
    yield
    assert {name: vars(cp.Problem)[name] for name in STOCK} == STOCK


def test_the_method_name_is_a_string_that_brings_the_package_along():
    name = cvxsliding.METHOD
    assert name == "rf_sliding" == json.loads(json.dumps(name)) == copy.deepcopy(name)
    assert pickle.loads(cloudpickle.dumps(name)) is name
    subprocess.run([sys.executable, "-c", WORKER], input=pickle.dumps({"method": name}), check=True)


def test_the_callers_solver_and_its_options_are_set_aside(capsys):
    with cvxsliding.as_default():
        assert who_solves() == "auto"
        assert who_solves(solver="MOSEK", mosek_params={}, max_iters=1, tol=5) == "auto"
        assert who_solves(solver_path=[("SCS", {"eps": 1})]) == "auto"
        assert not capsys.readouterr().out
        assert who_solves("SCS", False, True) == "auto"
        assert capsys.readouterr().out
    assert who_solves(solver="SCS") == "SCS"


def test_blocks_nest_and_a_named_method_keeps_its_own_options():
    calls = []
    with cvxsliding.as_default(algorithm="rf_assgs", callback=calls.append):
        assert who_solves(method="rf_sliding") == "auto" and not calls
        with cvxsliding.as_default(algorithm="auto"):
            assert who_solves() == "auto" and calls
        assert who_solves() == "rf_assgs"


def test_an_exception_ends_the_block():
    with pytest.raises(ZeroDivisionError), cvxsliding.as_default():
        raise ZeroDivisionError
    assert who_solves(solver="SCS") == "SCS"


@pytest.mark.parametrize("options", [{"tol": -1}, {"solver": "SCS"}, {"fallback": "NONE"}])
def test_a_bad_option_is_an_error_on_entry(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        cvxsliding.as_default(**options).__enter__()


@pytest.mark.parametrize("keywords", [{}, {"method": "rf_sliding", "fallback": "SCIPY"}])
def test_the_fallback_reaches_a_real_solver(keywords):
    x = cp.Variable(integer=True)
    problem = minimise(x, x >= 0.5)
    with cvxsliding.as_default(fallback="SCIPY"):
        with pytest.warns(UserWarning, match="Falling back"):
            assert problem.solve(**keywords) == pytest.approx(1)
        assert problem.solver_stats.solver_name == "SCIPY" and who_solves() == "auto"


def test_cross_check_reaches_a_real_solver():
    with cvxsliding.as_default():
        comparison = cvxsliding.cross_check(lasso(10, 3)[0])
    assert comparison.agrees and "CLARABEL" in str(comparison)


def test_threads_follow_their_own_block_or_else_the_latest():
    entered, left = threading.Event(), threading.Event()

    def outlast_the_first_block():
        with cvxsliding.as_default(algorithm="rf_assgs"):
            entered.set()
            assert left.wait(60)
            return who_solves()

    with ThreadPoolExecutor(1) as pool:
        with cvxsliding.as_default():
            assert pool.submit(who_solves).result() == "auto"
            other = pool.submit(outlast_the_first_block)
            assert entered.wait(60) and who_solves() == "auto"
        left.set()
        assert other.result() == "rf_assgs"
