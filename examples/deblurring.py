"""Total-variation deblurring of a 512 x 512 photograph, through an FFT operator.

The blur's matrix would have 69 billion entries. Saves deblurring.png. A number as the argument
crops the photograph to that side.
"""

import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import cvxsliding

side = int(sys.argv[1]) if len(sys.argv) > 1 else 512
with get_sample_data("grace_hopper.jpg") as file:
    original = plt.imread(file)[:side, :side].mean(axis=2) / 255

# The camera moved 15 pixels along the diagonal.
kernel, path = np.zeros((side, side)), np.arange(-7, 8)
kernel[path, path] = 1 / len(path)
spectrum = fft.rfft2(kernel).real


def blur(pixels: np.ndarray) -> np.ndarray:
    return fft.irfft2(spectrum * fft.rfft2(pixels.reshape(side, side))).ravel()


# The kernel is symmetric, so the blur is its own adjoint.
A = cvxsliding.operator(LinearOperator((side**2, side**2), blur, blur, dtype=float))
seen = blur(original) + 0.01 * np.random.default_rng(0).standard_normal(side**2)

image = cp.Variable((side, side), bounds=[0, 1])
misfit = cp.sum_squares(A @ cp.vec(image, order="C") - seen) / 2
prob = cp.Problem(cp.Minimize(misfit + 0.001 * cp.tv(image)))
prob.solve(method="rf_sliding", tol=1e-3, verbose=True)

figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.8), layout="constrained")
panels = {"Original": original, "Blurred, with noise": seen, "Restored": image.value}
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    square = pixels.reshape(side, side)
    error = np.mean((square - original) ** 2)
    ax.imshow(square, cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{title} ({-10 * np.log10(error):.1f} dB)" if error else title)
    ax.set_axis_off()
figure.savefig("deblurring.png", dpi=100)
