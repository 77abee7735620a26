"""What differs between platforms and between versions of the libraries that we call."""

import ctypes
import sys
import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsliding import jit, native_memory
from cvxsliding.memory import memory_budget
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.linalg.factors import SparseLDL
from tests.helpers import assert_matches_clarabel, clarabel, minimise


def test_indices_of_32_bits_do_not_wrap_round():
    rows = np.array([0, 2**16], dtype=np.int32)
    columns = np.full(2, 2**16 - 1, dtype=np.int32)
    compact = Entries(rows, columns, np.ones(2), 2**16 + 1).compact()
    assert compact.rows.dtype == np.intp
    assert compact.rows.tolist() == rows.tolist()


def test_dense_forms_are_joined_as_sparse_blocks(monkeypatch):
    """From version 1.18, SciPy warns where all blocks are dense."""
    calls = []
    block_diag = sp.block_diag

    def recording(blocks):
        calls.append(all(map(sp.issparse, blocks)))
        return block_diag(blocks)

    x, y = cp.Variable(2), cp.Variable(2)
    P = np.array([[3.0, 1.0], [1.0, 1.0]])
    problem = minimise(cp.quad_form(x - 2, P) + cp.quad_form(y, P) + cp.norm1(x - y))
    expected = clarabel(problem)
    monkeypatch.setattr(sp, "block_diag", recording)
    assert problem.solve(method="rf_sliding") == pytest.approx(expected, rel=1e-5)
    assert calls and all(calls)


def test_an_update_of_a_sparse_factor_reports_a_zero_pivot():
    interior = SparseLDL(np.arange(2), np.array([0]), np.array([1]), np.array([2]))
    interior.factor(np.array([2.0, 2.0, 1.0]))
    with pytest.raises(np.linalg.LinAlgError, match="pivot"):
        interior.factor(np.ones(3))
    solution = interior.factor(np.array([3.0, 3.0, 1.0]))(np.full(2, 4.0))
    assert solution == pytest.approx(1.0)


@pytest.fixture
def broken_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(jit, "ledger", jit.Ledger(price=0.0))
    jit._numba.cache_clear()
    yield
    jit._numba.cache_clear()


def test_solves_go_on_without_numba(broken_numba):
    with pytest.warns(RuntimeWarning, match="Numba cannot be imported"):
        assert not jit.repays_loading(0.0)
    rng = np.random.default_rng(0)
    A = sp.csc_array(rng.random((100, 300)) * (rng.random((100, 300)) < 0.05))
    x = cp.Variable(300)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Numba")
        assert jit.kernel(lambda value: 2 * value)(3) == 6
        for penalty in cp.norm1(x), cp.tv(x):
            assert_matches_clarabel(minimise(cp.sum_squares(A @ x - rng.random(100)) + penalty))


def imitate(monkeypatch, platform, **functions):
    monkeypatch.setattr(native_memory, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(native_memory, "_library", lambda name: SimpleNamespace(**functions))


def words(pointer, word):
    """The memory behind a pointer, as the system sees it."""
    return ctypes.cast(pointer, ctypes.POINTER(word))


@pytest.mark.parametrize(("physical", "commit"), [(6e9, 9e9), (9e9, 6e9)])
def test_the_budget_on_windows(monkeypatch, tmp_path, physical, commit):
    def fill(status):
        assert words(status, ctypes.c_uint32)[0] == 64
        for place, size in enumerate([32e9, physical, 40e9, commit, 2**47, 2**46], start=1):
            words(status, ctypes.c_uint64)[place] = int(size)
        return 1

    imitate(monkeypatch, "win32", GlobalMemoryStatusEx=fill)
    monkeypatch.setitem(sys.modules, "resource", None)
    assert memory_budget(tmp_path) == 3e9


def test_the_budget_on_macos(monkeypatch, tmp_path):
    def statistics(host, flavour, counts, length):
        assert (host, flavour, length.contents.value) == (7, 2, 15)
        for place, pages in enumerate([100, 5000, 300, 700]):  # free, active, inactive, wired
            words(counts, ctypes.c_uint32)[place] = pages
        return 0

    def page_size(host, size):
        size.contents.value = 16384
        return 0

    functions = {"host_statistics": statistics, "host_page_size": page_size}
    imitate(monkeypatch, "darwin", mach_host_self=lambda: 7, **functions)
    assert memory_budget(tmp_path) == 200 * 16384


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_a_system_that_does_not_answer_leaves_an_estimate(monkeypatch, tmp_path, platform):
    imitate(monkeypatch, platform, GlobalMemoryStatusEx=lambda status: 0)
    assert native_memory.available_bytes() is None
    assert 0 < memory_budget(tmp_path) < np.inf
