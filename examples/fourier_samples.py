"""A complex image from a fifth of its Fourier coefficients, as in magnetic resonance imaging.

The scanner is an FFT operator, and the prior is the total variation of the complex pixels. Saves
fourier_samples.png. A number as the argument sets the side of the image.
"""

import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import cvxsliding

side = int(sys.argv[1]) if len(sys.argv) > 1 else 192
rng = np.random.default_rng(0)

# Ellipses (centre, half axes, brightness), under the smooth phase of an uneven magnetic field.
down, across = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
ellipses = [
    (0, 0, 0.9, 0.7, 1.0),
    (0, 0, 0.82, 0.63, -0.6),
    (0, -0.25, 0.35, 0.14, -0.3),
    (0, 0.25, 0.28, 0.12, -0.3),
    (-0.5, 0, 0.16, 0.22, 0.3),
    *((0.6, place, 0.04, 0.04, 0.4) for place in (-0.15, 0, 0.15)),
]
brightness = sum(v * (np.hypot((down - y) / a, (across - x) / b) < 1) for y, x, a, b, v in ellipses)
original = brightness * np.exp(1j * (down + across**2))

# Low frequencies are sampled more often.
radius = np.hypot(*np.meshgrid(*[fft.fftfreq(side)] * 2))
kept = np.argsort((rng.random(radius.shape) * radius**1.5).ravel())[: side**2 // 5]


def scan(pixels: np.ndarray) -> np.ndarray:
    return fft.fft2(pixels.reshape(side, side), norm="ortho").ravel()[kept]


def fill_with_zeros(samples: np.ndarray) -> np.ndarray:
    spectrum = np.zeros(side**2, dtype=complex)
    spectrum[kept] = samples
    return fft.ifft2(spectrum.reshape(side, side), norm="ortho").ravel()


F = cvxsliding.operator(LinearOperator((len(kept), side**2), scan, fill_with_zeros, dtype=complex))
seen = scan(original) + 0.01 * rng.standard_normal(2 * len(kept)).view(complex)

image = cp.Variable((side, side), complex=True)
misfit = cp.sum_squares(F @ cp.vec(image, order="C") - seen) / 2
prob = cp.Problem(cp.Minimize(misfit + 0.005 * cp.tv(image)))
prob.solve(method="rf_sliding", tol=1e-3, verbose=True)

figure, axes = plt.subplots(1, 4, figsize=(12, 3.4), layout="constrained")
panels = {"Original": original, "Filled with zeros": fill_with_zeros(seen), "Restored": image.value}
for ax, (title, pixels) in zip(axes[[0, 2, 3]], panels.items(), strict=True):
    square = pixels.reshape(side, side)
    error = np.mean(np.abs(square - original) ** 2)
    ax.imshow(np.abs(square), cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{title} ({-10 * np.log10(error):.1f} dB)" if error else title)
axes[1].imshow(fft.fftshift(np.isin(np.arange(side**2), kept).reshape(side, side)), cmap="gray")
axes[1].set_title("Sampled frequencies")
for ax in axes:
    ax.set_axis_off()
figure.savefig("fourier_samples.png", dpi=80)
