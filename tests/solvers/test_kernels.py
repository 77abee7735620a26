"""Compiled kernels: their stand-ins, when they are loaded, and a cache that is of no use."""

import importlib.util
import os
import subprocess
import sys

import cvxpy as cp
import numba
import numpy as np
import pytest

from cvxsliding import jit
from cvxsliding.functions.total_variation import fuse, fuse_by_rounds
from tests.helpers import minimise


@pytest.fixture(autouse=True)
def fresh_ledger(monkeypatch):
    monkeypatch.setattr(jit, "ledger", jit.Ledger())
    monkeypatch.setattr(jit, "_is_loaded", lambda: False)


def test_the_stand_in_of_total_variation_is_exact():
    rng = np.random.default_rng(0)
    for _ in range(300):
        size = rng.integers(1, 40)
        signal = rng.standard_normal(size).cumsum().round(rng.choice([0, 8]))
        penalties = rng.choice([0, 0.5, 0.5, 0.5, 2 * rng.random()], size - 1) * rng.choice([1, 9])
        expected = fuse.__wrapped__(signal, penalties, signal)
        for guess in signal, expected, rng.integers(3, size=size) * 1.0:
            found = fuse_by_rounds(signal, penalties, guess)
            np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("with_chi", [False, True])
def test_pdhg_takes_the_same_steps_without_its_kernel(with_chi, monkeypatch):
    seen, results = np.random.default_rng(0).standard_normal((40, 40)), []
    for price in np.inf, 1.0:
        monkeypatch.setattr(jit, "ledger", jit.Ledger(price))
        X = cp.Variable(seen.shape, bounds=[-1, 1] if with_chi else None)
        cost = cp.sum_squares(X - seen) + cp.tv(X) + 0.1 * cp.sum(cp.abs(cp.diff(X)))
        problem = minimise(cost + 0.1 * cp.sum(cp.abs(X - 0.2)) if with_chi else cost)
        problem.solve(method="rf_sliding", max_iters=3)
        results.append(X.value)
        assert jit.ledger.lost_work > 0
    np.testing.assert_allclose(*results, atol=1e-10)


def test_a_kernel_takes_over_when_the_losses_reach_its_price():
    def source(x):
        return 1

    routine = jit.kernel_with(lambda x: 0, lambda x: 0.3 * jit.LOADING_WORK)(source)
    assert [routine(1.0) for _ in range(5)] == [0, 0, 0, 1, 1]


FIRST_SOLVES = """
import sys
import cvxsliding
from benchmarks.workloads import lasso, paper_fused_lasso, trend_filter
for problem in paper_fused_lasso(600, 400), trend_filter(2000), lasso(300, 1500):
    problem.solve(method="rf_sliding")
    assert problem.status == "optimal" and "numba" not in sys.modules
"""


def test_short_first_solves_do_not_load_numba():
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    subprocess.run([sys.executable, "-c", FIRST_SOLVES], check=True, cwd=root)


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Makes the same kernel anew, as another process would, with its cache in tmp_path."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "doubling", module)
    return lambda: jit.kernel(module.double)


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_cache_is_replaced(fresh_kernel, tmp_path, suffix, kept):
    fresh_kernel()(1.0)
    [file] = tmp_path.rglob(f"*.{suffix}")
    size = file.stat().st_size
    os.truncate(file, int(kept * size))
    assert fresh_kernel()(3.0) == 6.0
    assert file.stat().st_size > 0.9 * size


@pytest.mark.parametrize("failing", ["os.replace", "tempfile.TemporaryFile"])
def test_a_cache_that_is_full_or_read_only_is_done_without(
    fresh_kernel, tmp_path, monkeypatch, failing
):
    def refuse(*arguments, **keywords):
        raise OSError("nothing can be written")

    with monkeypatch.context() as patch:
        patch.setattr(failing, refuse)
        assert fresh_kernel()(3.0) == 6.0
    assert not list(tmp_path.rglob("*.nb[ic]"))
