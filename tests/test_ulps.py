"""The option `--ulps` changes last digits and nothing else."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from tests.ulps import MOST_ULPS, move_all_data, moved

ROOT = np.random.default_rng(0).standard_normal((6, 6))


def test_data_moves_by_a_few_ulps_and_keeps_its_symmetry():
    skew = ROOT - ROOT.T
    result = moved(skew, seed=0)
    assert 0 < np.abs((result - skew) / np.spacing(skew)).max() <= MOST_ULPS
    assert np.array_equal(result, -result.T)
    assert np.array_equal(result, moved(sp.csr_array(skew), seed=0).toarray())
    assert np.array_equal(result, moved(1j * skew, seed=0).imag)
    assert not np.array_equal(result, moved(skew, seed=1))


def test_structure_stays_exact():
    exact = np.array([0, 1, -1, 1.5, 3, 100, np.inf])
    assert np.array_equal(moved(exact, seed=0), exact)


@pytest.mark.parametrize("leaf", [cp.Constant, lambda data: cp.Parameter(data.shape, value=data)])
def test_constants_and_parameters_are_moved(leaf, monkeypatch):
    before = leaf(ROOT).value
    move_all_data(monkeypatch, seed=12345)
    assert not np.array_equal(leaf(ROOT).value, before)
    assert leaf(ROOT).value == pytest.approx(ROOT, rel=1e-14)
