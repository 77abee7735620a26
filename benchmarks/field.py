"""Full-size problems from statistics, finance, control and imaging."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from benchmarks.samples import (
    documents,
    group_lasso_weight,
    labelled_points,
    scenarios,
    table,
    text_lasso_weight,
)
from benchmarks.workloads import Builder, shapes_image, sparse_regression

WORKLOADS: dict[str, Builder] = {}


def _workload(builder: Builder) -> Builder:
    WORKLOADS[builder.__name__] = builder
    return builder


@_workload
def text_lasso(rows: int = 20000, cols: int = 50000, seed: int = 0) -> cp.Problem:
    design, score = documents(rows, cols, seed)
    weight = text_lasso_weight(design, score)
    x = cp.Variable(cols)
    fit = cp.sum_squares(design @ x - score) / (2 * rows)
    return cp.Problem(cp.Minimize(fit + weight * cp.norm1(x)))


@_workload
def text_logistic(rows: int = 20000, cols: int = 50000, seed: int = 0) -> cp.Problem:
    design, score = documents(rows, cols, seed)
    x = cp.Variable(cols)
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(score), design @ x)))
    return cp.Problem(cp.Minimize(loss + 0.5 * cp.norm1(x)))


@_workload
def text_svm(rows: int = 20000, cols: int = 50000, seed: int = 0) -> cp.Problem:
    design, score = documents(rows, cols, seed)
    x = cp.Variable(cols)
    loss = cp.sum(cp.pos(1 - cp.multiply(np.sign(score), design @ x)))
    return cp.Problem(cp.Minimize(loss + 0.5 * cp.sum_squares(x)))


@_workload
def group_lasso(rows: int = 1000, cols: int = 5000, seed: int = 0) -> cp.Problem:
    design, target = sparse_regression(rows, cols, seed)
    weight = group_lasso_weight(design, target)
    x = cp.Variable(cols)
    groups = sum(cp.norm(x[start : start + 10]) for start in range(0, cols, 10))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(design @ x - target) / (2 * rows) + weight * groups)
    )


@_workload
def softmax_classifier(
    rows: int = 10000, cols: int = 200, classes: int = 10, seed: int = 0
) -> cp.Problem:
    design, labels = labelled_points(rows, cols, classes, seed)
    chosen = np.eye(classes)[labels]
    weights = cp.Variable((cols, classes))
    scores = design @ weights
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(chosen, scores))
    return cp.Problem(cp.Minimize(loss + 0.5 * cp.sum_squares(weights)))


@_workload
def poisson_raw_units(rows: int = 100000, cols: int = 60, seed: int = 0) -> cp.Problem:
    design, score, rng = table(rows, cols, seed)
    counts = rng.poisson(np.exp(0.5 * score))
    x, offset = cp.Variable(cols), cp.Variable()
    link = design @ x + offset
    return cp.Problem(
        cp.Minimize((cp.sum(cp.exp(link)) - counts @ link) / rows + 1e-3 * cp.norm1(x))
    )


@_workload
def quantile_raw_units(rows: int = 30000, cols: int = 60, seed: int = 0) -> cp.Problem:
    design, score, rng = table(rows, cols, seed)
    target = score + rng.standard_t(3, rows)
    x, offset = cp.Variable(cols), cp.Variable()
    residual = target - design @ x - offset
    return cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.9 * residual, -0.1 * residual)) / rows))


@_workload
def basis_pursuit(rows: int = 500, cols: int = 3000, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    sensing = rng.standard_normal((rows, cols))
    truth = rng.standard_normal(cols) * (rng.random(cols) < 0.025)
    x = cp.Variable(cols)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [sensing @ x == sensing @ truth])


@_workload
def root_lasso(rows: int = 1000, cols: int = 5000, seed: int = 0) -> cp.Problem:
    design, target = sparse_regression(rows, cols, seed)
    weight = 0.3 * np.abs(design.T @ target).max() / np.linalg.norm(target)
    x = cp.Variable(cols)
    return cp.Problem(cp.Minimize(cp.norm(design @ x - target) + weight * cp.norm1(x)))


@_workload
def cvar_portfolio(count: int = 10000, assets: int = 200, seed: int = 0) -> cp.Problem:
    returns = scenarios(count, assets, seed)
    w = cp.Variable(assets, nonneg=True)
    limits = [cp.sum(w) == 1, w <= 0.05, cp.cvar(-returns @ w, 0.95) <= 0.012]
    return cp.Problem(cp.Maximize(returns.mean(axis=0) @ w), limits)


@_workload
def factor_portfolio(assets: int = 10000, factors: int = 80, seed: int = 0) -> cp.Problem:
    """Long and short, with a risk limit, factor limits, leverage and market impact."""
    rng = np.random.default_rng(seed)
    loadings = 0.03 * rng.standard_normal((assets, factors))
    loadings[:, 0] += 0.15
    specific, mean = rng.uniform(0.1, 0.4, assets), rng.normal(0.03, 0.03, assets)
    held = rng.dirichlet(np.ones(assets))
    w = cp.Variable(assets)
    exposure, trade = loadings.T @ w, cp.abs(w - held)
    risk = cp.norm(cp.hstack([exposure, cp.multiply(specific, w)]))
    gain = mean @ w - 0.002 * cp.sum(trade) - 0.1 * cp.sum(trade**1.5)
    limits = [cp.sum(w) == 1, cp.norm1(w) <= 1.6, cp.abs(w) <= 0.01, risk <= 0.12]
    return cp.Problem(cp.Maximize(gain), [*limits, cp.abs(exposure[1:]) <= 0.002])


@_workload
def control_horizon(
    states: int = 30, inputs: int = 10, steps: int = 200, seed: int = 0
) -> cp.Problem:
    rng = np.random.default_rng(seed)
    dynamics = np.eye(states) + 0.05 * rng.standard_normal((states, states))
    dynamics /= np.abs(np.linalg.eigvals(dynamics)).max()
    drive = rng.standard_normal((states, inputs))
    x, u = cp.Variable((states, steps + 1)), cp.Variable((inputs, steps))
    cost, limits = 0, [x[:, 0] == 5 * rng.standard_normal(states)]
    for t in range(steps):
        cost += cp.sum_squares(x[:, t + 1]) + 0.1 * cp.sum_squares(u[:, t])
        limits += [x[:, t + 1] == dynamics @ x[:, t] + drive @ u[:, t], cp.norm_inf(u[:, t]) <= 0.1]
    return cp.Problem(cp.Minimize(cost), limits)


@_workload
def battery_dispatch(hours: int = 8760, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    day = 2 * np.pi * np.arange(hours) / 24
    price = 50 + 25 * np.sin(day) + 10 * rng.standard_normal(hours)
    load = 800 + 300 * np.sin(day - 1) + 80 * rng.standard_normal(hours)
    charge, release = cp.Variable(hours, nonneg=True), cp.Variable(hours, nonneg=True)
    stored = cp.Variable(hours + 1, bounds=[0, 2000])
    drawn = load + charge - release
    limits = [cp.diff(stored) == 0.95 * charge - release / 0.95, stored[0] == stored[-1]]
    cost = price @ drawn / 1000 + 150 * cp.max(drawn) + 0.01 * cp.sum(release)
    return cp.Problem(cp.Minimize(cost), [*limits, charge <= 500, release <= 500])


@_workload
def transport(size: int = 400, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    sources, sinks = rng.standard_normal((2, size, 2))
    cost = ((sources[:, None] - 1.5 * sinks[None]) ** 2).sum(axis=2)
    supply, demand = rng.dirichlet(np.full(size, 5.0), 2)
    plan = cp.Variable((size, size), nonneg=True)
    limits = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), limits)


@_workload
def tv_inpainting(side: int = 192, seed: int = 0) -> cp.Problem:
    known = np.random.default_rng(seed).random((side, side)) < 0.3
    image = cp.Variable((side, side))
    kept = cp.multiply(known, image) == known * shapes_image(side)
    return cp.Problem(cp.Minimize(cp.tv(image)), [kept])


@_workload
def graph_smoothing(nodes: int = 20000, seed: int = 0) -> cp.Problem:
    """Total variation over the six nearest neighbours of points in a cube."""
    rng = np.random.default_rng(seed)
    points = rng.random((nodes, 3))
    near = KDTree(points).query(points, 7)[1][:, 1:].ravel()
    seen = (points.sum(axis=1) > 1.5) + 0.5 * rng.standard_normal(nodes)
    x = cp.Variable(nodes)
    jumps = x[np.repeat(np.arange(nodes), 6)] - x[near]
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(x - seen, 0.5)) + 0.2 * cp.norm1(jumps)))


@_workload
def monotone_fit(size: int = 100000, seed: int = 0) -> cp.Problem:
    seen = np.log1p(np.arange(size) / 100) + np.random.default_rng(seed).standard_normal(size)
    x = cp.Variable(size)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - seen)), [cp.diff(x) >= 0])


@_workload
def matrix_completion(side: int = 200, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((side, 5)) @ rng.standard_normal((5, side))
    known = rng.random((side, side)) < 0.3
    seen = truth + 0.3 * rng.standard_normal((side, side))
    matrix = cp.Variable((side, side))
    fit = 0.5 * cp.sum_squares(cp.multiply(known, matrix - seen))
    return cp.Problem(cp.Minimize(fit + 4 * cp.norm(matrix, "nuc")))


@_workload
def robust_pca(side: int = 100, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    seen = rng.standard_normal((side, 4)) @ rng.standard_normal((4, side))
    seen += 10 * rng.standard_normal((side, side)) * (rng.random((side, side)) < 0.08)
    low, spikes = cp.Variable((side, side)), cp.Variable((side, side))
    cost = cp.norm(low, "nuc") + cp.sum(cp.abs(spikes)) / np.sqrt(side)
    return cp.Problem(cp.Minimize(cost), [low + spikes == seen])


@_workload
def kelly_portfolio(count: int = 5000, assets: int = 300, seed: int = 0) -> cp.Problem:
    growth = 1 + 5 * scenarios(count, assets, seed).clip(-0.15, 0.15)
    w = cp.Variable(assets, nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(growth @ w)) / count), [cp.sum(w) == 1])


@_workload
def risk_parity(assets: int = 1000, seed: int = 0) -> cp.Problem:
    covariance = np.cov(scenarios(2 * assets, assets, seed).T)
    w = cp.Variable(assets)
    risk = 0.5 * cp.quad_form(w, cp.psd_wrap(covariance))
    return cp.Problem(cp.Minimize(risk - cp.sum(cp.log(w)) / assets))


@_workload
def survey_weights(people: int = 50000, traits: int = 60, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    has = (rng.random((traits, people)) < rng.uniform(0.1, 0.6, (traits, 1))).astype(float)
    wanted = has.mean(axis=1) * rng.uniform(0.9, 1.1, traits)
    w = cp.Variable(people)
    limits = [has @ w == wanted, cp.sum(w) == 1, w <= 5 / people]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(w))), limits)


@_workload
def photon_counts(side: int = 64, seed: int = 0) -> cp.Problem:
    """Deblurring under Poisson noise."""
    line = sp.diags_array([1.0, 4, 6, 4, 1], offsets=range(-2, 3), shape=(side, side)) / 16
    blur = sp.kron(line, line, format="csr")
    counts = np.random.default_rng(seed).poisson(30 * blur @ shapes_image(side).ravel(order="F"))
    image = cp.Variable((side, side), nonneg=True)
    mean = blur @ cp.vec(image, order="F") + 0.1
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, mean)) + 0.15 * cp.tv(image)))


@_workload
def graphical_lasso(size: int = 150, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    links = sp.random_array((size, size), density=0.02, rng=rng).toarray()
    root = np.linalg.cholesky(np.linalg.inv(links @ links.T + 0.3 * np.eye(size)))
    sample = np.corrcoef(root @ rng.standard_normal((size, 4 * size)))
    precision = cp.Variable((size, size), symmetric=True)
    penalty = 0.05 * cp.sum(cp.abs(cp.multiply(1 - np.eye(size), precision)))
    return cp.Problem(cp.Minimize(cp.trace(sample @ precision) - cp.log_det(precision) + penalty))


@_workload
def nearest_correlation(size: int = 300, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    noise = np.triu(0.15 * rng.standard_normal((size, size)), 1)
    guess = np.corrcoef(scenarios(size // 2, size, seed).T) + noise + noise.T
    matrix = cp.Variable((size, size), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(matrix - guess)), [cp.diag(matrix) == 1])


@_workload
def complex_sensing(rows: int = 400, cols: int = 1600, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    sensing = np.exp(2j * np.pi * rng.random((rows, cols))) / np.sqrt(rows)
    truth = np.exp(2j * np.pi * rng.random(cols)) * (rng.random(cols) < 0.04)
    seen = sensing @ truth + 0.02 * (rng.standard_normal(rows) + 1j * rng.standard_normal(rows))
    x = cp.Variable(cols, complex=True)
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(sensing @ x - seen) + 0.05 * cp.norm1(x)))
