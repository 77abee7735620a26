"""Matrix-free operators, memmaps and Dask arrays."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster, secede
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import cvxsliding
from tests.helpers import clarabel, minimise, regression, solve

A, B = regression(120, 20)
A = A.astype(np.float32).astype(float)
LOSSES = {
    "squares": lambda z: cp.sum_squares(z - B),
    "huber": lambda z: cp.sum(cp.huber(z - B)),
    "logistic": lambda z: cp.sum(cp.logistic(-cp.multiply(np.sign(B), z))),
}
USES = LOSSES | {"in h": lambda z: cp.norm1(z - B), "sliced": lambda z: cp.norm(z[::2] - B[::2])}


def memmap(folder, dtype):
    np.save(folder / "data.npy", A.astype(dtype))
    return np.load(folder / "data.npy", mmap_mode="r")


SOURCES = {
    "scipy": lambda folder: aslinearoperator(A),
    "pylops": lambda folder: pylops.MatrixMult(A),
    "memmap": lambda folder: memmap(folder, np.float64),
    "memmap32": lambda folder: memmap(folder, np.float32),
    "dask": lambda folder: da.from_array(A, chunks=(50, 15)),
    "array": lambda folder: A,
    "sparse": lambda folder: sp.csr_array(A),
}


def fit(matrix, loss):
    x, intercept = cp.Variable(20), cp.Variable()
    return minimise(USES[loss](matrix @ x + intercept) + 2 * cp.norm1(x))


@pytest.mark.parametrize("loss", USES)
@pytest.mark.parametrize("source", SOURCES)
def test_an_operator_gives_the_matrix_answer(source, loss, tmp_path):
    problem = fit(cvxsliding.operator(SOURCES[source](tmp_path)), loss)
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.objective.value == pytest.approx(clarabel(fit(A, loss)), rel=1e-6)


@pytest.mark.parametrize("layout", [sp.csr_matrix, sp.csc_array])
def test_the_chunks_of_a_dask_array_may_be_sparse(layout):
    chunked = da.from_array(A, chunks=(60, 20)).map_blocks(layout)
    problem = fit(cvxsliding.operator(chunked), "huber")
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(clarabel(fit(A, "huber")), rel=1e-6)


def test_constraints_matrix_variables_and_transposes():
    def build(matrix):
        X = cp.Variable((20, 2))
        return minimise(cp.norm1(matrix.T @ (matrix @ X) / 100 - 1), matrix @ X[:, 0] <= 0.5)

    expected = clarabel(build(A))
    problem = build(cvxsliding.operator(aslinearoperator(A)))
    solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("algorithm", ["auto", "rf_assgs"])
def test_an_operator_may_change_between_solves(algorithm):
    matrix, x = A.copy(), cp.Variable(20)
    wrapped = cvxsliding.operator(
        LinearOperator(A.shape, lambda v: matrix @ v, lambda y: y @ matrix)
    )
    problem = minimise(cp.sum_squares(wrapped @ (x + 1) - B) + 50 * cp.sum_squares(x))
    for _ in range(2):
        solve(problem, algorithm=algorithm, tol=1e-10)
        normal = matrix.T @ matrix + 50 * np.eye(20)
        expected = np.linalg.solve(normal, (B - matrix.sum(axis=1)) @ matrix)
        np.testing.assert_allclose(x.value, expected, atol=1e-4)
        matrix[:, :5] *= 0.5


def test_a_large_operator_is_used_far_less_often_than_it_has_columns():
    size, calls = 20_000, []
    spectrum = 1 / (1 + 20 * np.fft.rfftfreq(size))

    def blur(x):
        calls.append(x.ndim)
        return np.fft.irfft(spectrum * np.fft.rfft(x), size)

    x, seen = cp.Variable(size), np.random.default_rng(0).standard_normal(size)
    wrapped = cvxsliding.operator(LinearOperator((size, size), blur, blur, dtype=float))
    calls.clear()
    stats = solve(minimise(cp.sum_squares(wrapped @ x - seen) + 0.1 * cp.sum_squares(x)), tol=1e-10)
    assert len(calls) <= 2 * stats.gradient_evals < 200
    expected = np.fft.irfft(spectrum / (spectrum**2 + 0.1) * np.fft.rfft(seen), size)
    np.testing.assert_allclose(x.value, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (LinearOperator(A.shape, lambda x: A @ x), "no working adjoint"),
        (LinearOperator(A.shape, lambda x: A @ x, lambda y: 1.01 * y @ A), "wrong adjoint"),
        (LinearOperator(A.shape, lambda x: A @ x, lambda y: y[::-1] @ A), "wrong adjoint"),
        (LinearOperator(A.shape, lambda x: np.nan * (A @ x), lambda y: y @ A), "NaN"),
        (LinearOperator(A.shape, lambda x: (A @ x)[1:], lambda y: y @ A, dtype=float), "shape"),
        (np.ones(3), "two-dimensional"),
    ],
)
def test_bad_operators(source, message):
    with pytest.raises(ValueError, match=message):
        cvxsliding.operator(source)


def test_bad_uses_of_an_operator():
    with pytest.raises(ValueError, match="Shape mismatch"):
        cvxsliding.operator(aslinearoperator(A)) @ cp.Variable(21)
    with pytest.raises(ValueError, match="NaN"):
        solve(fit(cvxsliding.operator(da.from_array(np.where(A > 3, np.nan, A))), "squares"))
    problem = fit(cvxsliding.operator(aslinearoperator(A)), "squares")
    with pytest.raises(cp.SolverError, match="matrix-free"):
        problem.solve(solver=cp.CLARABEL)
    assert cvxsliding.cross_check(problem).agrees
    huge = cvxsliding.operator(pylops.Identity(5000))
    with pytest.raises(ValueError, match="smaller instance"):
        cvxsliding.cross_check(minimise(cp.norm1(huge @ cp.Variable(5000))))


@pytest.fixture(scope="module")
def client():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(processes=True, **settings) as cluster, Client(cluster) as connected:
        yield connected


def large_fit(matrix, labels, loss):
    x, intercept = cp.Variable(matrix.shape[1]), cp.Variable()
    z = matrix @ x + intercept
    cost = {
        "squares": cp.sum_squares(z - labels),
        "huber": cp.sum(cp.huber(z - labels)),
        "logistic": cp.sum(cp.logistic(-cp.multiply(np.sign(labels), z))),
    }[loss]
    return minimise(cost + 30 * cp.norm1(x))


def chunked_data():
    data = da.random.default_rng(0).standard_normal((8000, 250), chunks=(2000, 250))
    in_memory = data.compute(scheduler="synchronous")
    return data, in_memory, in_memory[:, 0] + 3 * np.random.default_rng(0).standard_normal(8000)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_cluster_does_one_round_per_iteration_and_moves_no_chunk(client, loss):
    data, in_memory, labels = chunked_data()
    wrapped, passes = cvxsliding.operator(data), []
    problem = large_fit(wrapped, labels, loss)

    def bytes_received():
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
        return sum(entry["total"] for log in logs.values() for entry in log)

    before = bytes_received()
    solve(problem, callback=lambda progress: passes.append(wrapped._map.passes))
    assert problem.value == pytest.approx(
        large_fit(in_memory, labels, loss).solve(method="rf_sliding"), rel=1e-6
    )
    assert np.median(np.diff(passes)) == 1
    assert bytes_received() - before < in_memory.nbytes / 4
    assert any(client.has_what().values())


def fit_in_a_task(has_seceded):
    if has_seceded:
        secede()
    problem = fit(cvxsliding.operator(da.from_array(A, chunks=(50, 20))), "squares")
    return problem.solve(method="rf_sliding")


def test_solves_may_occupy_every_thread_of_the_cluster(client):
    futures = client.map(fit_in_a_task, [False, False, False, True], pure=False)
    values = [future.result(timeout=60) for future in futures]
    assert values == pytest.approx([clarabel(fit(A, "squares"))] * 4, rel=1e-6)


def test_a_worker_restarts_during_the_solve(client):
    data, in_memory, labels = chunked_data()
    problem, restarted = large_fit(cvxsliding.operator(data), labels, "huber"), []

    def restart(progress):
        if progress.iteration == 3:
            busiest = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            restarted.extend(client.restart_workers([busiest]).values())

    solve(problem, callback=restart)
    assert restarted == ["OK"] and problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(
        large_fit(in_memory, labels, "huber").solve(method="rf_sliding"), rel=1e-6
    )
