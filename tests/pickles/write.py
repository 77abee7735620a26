"""Pickle what a user of a release can hold.

    PYTHONPATH=<checkout of the release> python tests/pickles/write.py <version>

Run it under the oldest CVXPY, NumPy and SciPy that we support, since newer ones read their arrays
and not the reverse. CVXPY's objects do not carry over between its versions, so none is stored:
`<version>-products.pickle` refers to its variables by name, and the reader supplies them.
"""

import io
import pickle
import sys
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxsliding

REAL = np.array([[3.0, 1.0, 0.0], [0.0, 2.0, -1.0], [1.0, 0.0, 4.0], [-2.0, 1.0, 1.0]])
COMPLEX = REAL + 1j * REAL[::-1]
MATRICES = {
    "dense": REAL,
    "sparse": REAL,
    "single": REAL,
    "matrix-free": REAL,
    "dense transposed": REAL.T,
    "sparse transposed": REAL.T,
    "matrix-free transposed": REAL.T,
    "complex": COMPLEX,
}


def matrix_free(matrix):
    """SciPy's own `LinearOperator` has private fields that change between its versions."""
    return SimpleNamespace(shape=matrix.shape, matvec=matrix.dot, rmatvec=matrix.conj().T.dot)


def maps(version):
    found = {
        "dense": cvxsliding.operator(REAL),
        "sparse": cvxsliding.operator(sp.csc_array(REAL)),
        "single": cvxsliding.operator(REAL.astype(np.float32)),
        "matrix-free": cvxsliding.operator(matrix_free(REAL)),
    }
    found |= {f"{name} transposed": found[name].T for name in ("dense", "sparse", "matrix-free")}
    if version != "0.1.0":
        found["complex"] = cvxsliding.operator(matrix_free(COMPLEX))
    return found


def variables():
    return {f"x{size}": cp.Variable(size, name=f"x{size}") for size in (3, 4)}


def fit(product, x):
    penalty = cvxsliding.slope(x, np.linspace(1, 0.5, x.size))
    return cp.Problem(cp.Minimize(cp.norm1(product - 5) + cp.sum_squares(x) + penalty))


def contents(version):
    """Return the objects and the products. Each operator has served a solve, and has its caches."""
    linear_maps, xs, products = maps(version), variables(), {}
    for name, linear_map in linear_maps.items():
        x = xs[f"x{linear_map.shape[1]}"]
        products[name] = linear_map @ x
        fit(products[name], x).solve(method="rf_sliding")
    problem = fit(REAL @ xs["x3"], xs["x3"])
    problem.solve(method="rf_sliding", warm_start=False, tol=1e-4)
    stats = problem.solver_stats.extra_stats
    try:
        cp.Problem(cp.Minimize(cp.Variable(integer=True))).solve(method="rf_sliding")
    except cvxsliding.UnsupportedProblemError as error:
        refusal = error
    objects = {
        "public": {name: getattr(cvxsliding, name) for name in cvxsliding.__all__},
        "maps": linear_maps,
        "stats": stats,
        "history": [dict(vars(row)) for row in stats.history],
        "error": refusal,
        "explanation": cvxsliding.explain(problem),
        "comparison": cvxsliding.cross_check(problem),
    }
    return objects, products


def without_variables(products):
    class Pickler(pickle.Pickler):
        def persistent_id(self, item):
            return item.name() if isinstance(item, cp.Variable) else None

    file = io.BytesIO()
    Pickler(file, protocol=4).dump(products)
    return file.getvalue()


if __name__ == "__main__":
    version, folder = sys.argv[1], Path(__file__).parent
    objects, products = contents(version)
    (folder / f"{version}-objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    (folder / f"{version}-products.pickle").write_bytes(without_variables(products))
