"""The lasso path of the diabetes data, in its raw units. Saves regularisation_path.png.

The data is from Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships it.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import cvxsliding  # noqa: F401

data = load_diabetes(scaled=False)
A, b, spread = data.data, data.target, data.data.std(axis=0)

x, intercept, weight = cp.Variable(A.shape[1]), cp.Variable(), cp.Parameter(nonneg=True)
fit = cp.sum_squares(A @ x + intercept - b) / (2 * len(b))
prob = cp.Problem(cp.Minimize(fit + weight * (spread @ cp.abs(x))))

weights, path = np.geomspace(60, 0.01, 100), []
for weight.value in weights:
    prob.solve(method="rf_sliding")
    path.append(spread * x.value)
print(f"{prob.status}; nonzeros along the path: {np.count_nonzero(path, axis=1)[::10]}")

figure, ax = plt.subplots(figsize=(8, 4.8), layout="constrained")
for column in np.argsort(-path[-1]):
    ax.plot(weights, np.array(path)[:, column], label=data.feature_names[column])
ax.set(xscale="log", xlabel="penalty weight", ylabel="effect of one standard deviation")
ax.set_title("Lasso path of the diabetes data")
ax.invert_xaxis()
ax.grid(alpha=0.3)
figure.legend(loc="outside right center")
figure.savefig("regularisation_path.png", dpi=110)
