"""Sparse robust regression on data that stays on two Dask workers. Saves dask_regression.png."""

import cvxpy as cp
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
from dask.distributed import Client

import cvxsliding


def main() -> None:
    rows, columns = 200_000, 300
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(columns) * (rng.random(columns) < 0.06)
    A = da.random.default_rng(0).standard_normal((rows, columns), chunks=(25_000, columns))
    A = A.persist()
    b = (A @ truth).compute() + 3 * rng.standard_t(2, rows)

    x = cp.Variable(columns)
    loss = cp.sum(cp.huber(cvxsliding.operator(A) @ x - b)) / rows
    prob = cp.Problem(cp.Minimize(loss + 0.015 * cp.norm1(x)))
    prob.solve(method="rf_sliding", verbose=True)

    figure, (fit, progress) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    found = np.flatnonzero(x.value)
    fit.vlines(np.arange(columns), 0, truth, color="0.6", label="true")
    fit.axhline(0, color="0.6", linewidth=0.5)
    fit.plot(found, x.value[found], "o", label="estimated, where not zero")
    fit.set(xlabel="column", ylabel="coefficient", title=f"{A.nbytes / 1e6:.0f} MB on two workers")
    fit.legend()
    cvxsliding.plot_convergence(prob, against="iteration", ax=progress)
    figure.savefig("dask_regression.png", dpi=110)


if __name__ == "__main__":
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        main()
