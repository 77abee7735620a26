"""Seeded data that several workloads, or a workload and its specialist, share."""

import numpy as np
import scipy.sparse as sp


def documents(
    rows: int, cols: int, seed: int = 0, words: int = 75
) -> tuple[sp.csc_array, np.ndarray]:
    """Tf-idf rows of unit length, with words by Zipf's law, and a noisy linear score."""
    rng = np.random.default_rng(seed)
    frequency = 1 / (np.arange(cols) + 10.0)
    chosen = rng.choice(cols, rows * words, p=frequency / frequency.sum())
    counts = sp.csr_array(
        (np.ones(rows * words), (np.repeat(np.arange(rows), words), chosen)), shape=(rows, cols)
    )
    counts = counts @ sp.diags_array(np.log(rows / (1 + (counts > 0).sum(axis=0))) + 1)
    design = sp.csc_array(sp.diags_array(1 / np.sqrt(counts.power(2).sum(axis=1))) @ counts)
    truth = np.zeros(cols)
    truth[rng.choice(cols // 10, cols // 100, replace=False)] = rng.standard_normal(cols // 100)
    score = design @ truth
    return design, score / score.std() + 0.5 * rng.standard_normal(rows)


def table(
    rows: int, cols: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
    """Correlated columns in mixed units, as in a spreadsheet, and a linear score of unit size."""
    rng = np.random.default_rng(seed)
    standard = rng.standard_normal((rows, cols)) + rng.standard_normal((rows, 5)) @ (
        0.7 * rng.standard_normal((5, cols))
    )
    score = standard @ rng.standard_normal(cols)
    design = (standard + rng.uniform(0, 3, cols)) * 10 ** rng.uniform(-1, 2, cols)
    return design, score / score.std(), rng


def scenarios(count: int, assets: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    market = rng.standard_t(5, (count, 8)) @ (0.003 * rng.standard_normal((8, assets)) + 0.002)
    return rng.normal(4e-4, 3e-4, assets) + market + 0.01 * rng.standard_t(5, (count, assets))


def labelled_points(
    rows: int, cols: int, classes: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Correlated features, and classes drawn from a softmax model."""
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((rows, cols)) + rng.standard_normal((rows, 1))
    noisy = design @ rng.standard_normal((cols, classes)) / 7 + rng.gumbel(size=(rows, classes))
    return design, noisy.argmax(axis=1)


def text_lasso_weight(design: sp.csc_array, score: np.ndarray) -> float:
    return 0.02 * np.abs(design.T @ score).max() / len(score)


def group_lasso_weight(design: np.ndarray, target: np.ndarray) -> float:
    return 0.1 * np.linalg.norm((design.T @ target).reshape(-1, 10), axis=1).max() / len(target)
