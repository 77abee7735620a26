"""Solvers that are written for one model. Each gets the data in the layout it likes best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks import samples, workloads


class Fit(NamedTuple):
    estimator: Any
    """In the style of scikit-learn, with a parameter `tol`."""
    design: Any
    target: np.ndarray


def _dense() -> tuple[np.ndarray, np.ndarray]:
    design, target = workloads.sparse_regression(1000, 5000)
    return np.asfortranarray(design), target


def _text(layout: type) -> tuple[Any, np.ndarray]:
    design, score = samples.documents(20000, 50000)
    design = layout(design)
    design.sort_indices()
    design.indices, design.indptr = design.indices.astype(np.int32), design.indptr.astype(np.int32)
    return design, score


def _lasso() -> Fit:
    from skglm import Lasso

    data = _dense()
    return Fit(Lasso(workloads.sparse_regression_weight(*data), fit_intercept=False), *data)


def _slope() -> Fit:
    from sortedl1 import Slope

    data = _dense()
    return Fit(Slope(lam=workloads.slope_levels(*data), alpha=1.0, fit_intercept=False), *data)


def _text_lasso() -> Fit:
    from skglm import Lasso

    data = _text(sp.csc_matrix)
    return Fit(Lasso(samples.text_lasso_weight(*data), fit_intercept=False), *data)


def _text_logistic() -> Fit:
    from sklearn.linear_model import LogisticRegression

    design, score = _text(sp.csr_matrix)
    estimator = LogisticRegression(
        C=2.0, l1_ratio=1.0, solver="liblinear", fit_intercept=False, max_iter=1000, random_state=0
    )
    return Fit(estimator, design, np.sign(score))


def _text_svm() -> Fit:
    from sklearn.svm import LinearSVC

    design, score = _text(sp.csr_matrix)
    estimator = LinearSVC(loss="hinge", fit_intercept=False, max_iter=100_000, random_state=0)
    return Fit(estimator, design, np.sign(score))


def _group_lasso() -> Fit:
    from skglm import GroupLasso

    data = _dense()
    return Fit(GroupLasso(10, samples.group_lasso_weight(*data), fit_intercept=False), *data)


def _softmax() -> Fit:
    from sklearn.linear_model import LogisticRegression

    estimator = LogisticRegression(fit_intercept=False, max_iter=10_000)
    return Fit(estimator, *samples.labelled_points(10000, 200, 10))


SPECIALISTS: dict[str, tuple[str, Callable[[], Fit]]] = {
    "lasso": ("skglm", _lasso),
    "slope_regression": ("sortedl1", _slope),
    "text_lasso": ("skglm", _text_lasso),
    "text_logistic": ("liblinear", _text_logistic),
    "text_svm": ("LinearSVC", _text_svm),
    "group_lasso": ("skglm", _group_lasso),
    "softmax_classifier": ("L-BFGS", _softmax),
}
