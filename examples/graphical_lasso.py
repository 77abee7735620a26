"""The graphical lasso: which of 144 sensors on a grid are neighbours, from their readings alone.

Correlations reach across the grid, but only neighbours are linked in the inverse covariance.
Saves graphical_lasso.png. A number as the argument sets the side of the grid.
"""

import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import cvxsliding  # noqa: F401

side = int(sys.argv[1]) if len(sys.argv) > 1 else 12
size, rng = side**2, np.random.default_rng(0)
places = np.indices((side, side)).reshape(2, -1).T

# Four in five of the grid's links are there.
links = np.triu(np.abs(places[:, None] - places).sum(axis=2) == 1) & (
    rng.random((size, size)) < 0.8
)
coupling = 1.0 * (links | links.T)
truth = np.diag(coupling.sum(axis=1) + 0.3) - coupling
readings = rng.multivariate_normal(np.zeros(size), np.linalg.inv(truth), 600)
sample = np.corrcoef(readings.T)

precision = cp.Variable((size, size), symmetric=True)
penalty = cp.sum(cp.abs(cp.multiply(1 - np.eye(size), precision)))
prob = cp.Problem(cp.Minimize(cp.trace(sample @ precision) - cp.log_det(precision) + 0.2 * penalty))
prob.solve(method="rf_sliding", verbose=True)

figure, axes = plt.subplots(1, 3, figsize=(10.5, 4.1), layout="constrained")
panels = {
    "True links": coupling,
    "Correlations above 0.2": np.maximum(np.abs(sample) - 0.2, 0),
    "Graphical lasso": np.abs(precision.value),
}
for ax, (title, strengths) in zip(axes, panels.items(), strict=True):
    pairs = np.argwhere(np.triu(strengths, 1))
    widths = strengths[tuple(pairs.T)]
    colours = np.where(links[tuple(pairs.T)], "tab:blue", "tab:red")
    ax.add_collection(LineCollection(places[pairs], lw=2.5 * widths / widths.max(), colors=colours))
    ax.plot(*places.T, "k.", ms=4)
    ax.set(title=f"{title} ({len(pairs)})", aspect="equal")
    ax.set_axis_off()
figure.savefig("graphical_lasso.png", dpi=100)
