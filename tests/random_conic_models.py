"""Random models that also draw functions with a domain, spectral functions and cones."""

import cvxpy as cp
import numpy as np

from tests.random_models import Draw


class ConicDraw(Draw):
    """Every function here attains its least value, so that Clarabel's answer means something."""

    def mild(self, size=8):
        """A short affine vector that is zero at `inside`, in units near one."""
        e = self.affine()[:size]
        return (e - e.value) / max(1.0, np.max(self.raw))

    def positive(self):
        """An affine vector that is positive at `inside`."""
        if self.inside.min() >= 0 and self.rng.random() < 0.5:
            return self.x if self.inside.min() > 0 else self.x + 0.1
        e = self.mild(16)
        return e + self.weights(e.size)

    def definite(self):
        """A symmetric affine matrix that is definite at `inside`, or a variable near one."""
        rng, e, order = self.rng, self.mild(), int(self.rng.integers(2, 5))
        square = cp.reshape(rng.standard_normal((order**2, e.size)) @ e, (order, order), order="F")
        matrix = (square + square.T) / 2 + np.diag(self.weights(order))
        if rng.random() < 0.7:
            return matrix
        variable = cp.Variable((order, order), **{self.pick(["PSD", "symmetric"]): True})
        variable.value = matrix.value
        self.extra.append(cp.abs(variable - matrix) <= self.pick([0.1, 1.0]))
        return variable

    def convex(self):
        if self.rng.random() < 0.4:
            return super().convex()
        return self.pick([self.with_domain, self.with_domain, self.spectral])()

    def with_domain(self):
        p, e = self.positive(), self.affine()
        w, total = self.weights(p.size), cp.sum(p)
        return self.pick(
            [
                lambda: total - w @ cp.log(p),
                lambda: total - w @ cp.log1p(p),
                lambda: -cp.sum(cp.entr(p)),
                lambda: cp.sum(cp.kl_div(w, p)),
                lambda: cp.sum(cp.kl_div(p, w)),
                lambda: cp.sum(cp.rel_entr(p, w)),
                lambda: cp.sum(cp.rel_entr(p[:2], self.positive()[:2])) + cp.sum_squares(self.x),
                lambda: total - w @ cp.sqrt(p),
                lambda: total - w @ p**0.3,
                lambda: total + w @ cp.inv_pos(p),
                lambda: total + cp.sum(p**-2),
                lambda: cp.sum(p ** self.pick([1.5, 3])) - w @ p,
                lambda: total - 2 * cp.geo_mean(p[:4]) + cp.norm(p - w),
                lambda: cp.norm1(p - w) - cp.harmonic_mean(p),
                lambda: cp.sum_squares(p) - cp.pnorm(p[:4], 0.5),
                lambda: cp.quad_over_lin(e, p[0]) + p[0],
                lambda: cp.sum(cp.cummax(e) - e),
                lambda: cp.sum(cp.abs(e[::2] + 1j * e[1::2])),
            ]
        )()

    def spectral(self):
        matrix, e = self.definite(), self.affine()
        trace, order = cp.trace(matrix), matrix.shape[0]
        return self.pick(
            [
                lambda: trace - cp.log_det(matrix),
                lambda: trace - cp.log_det(matrix),
                lambda: cp.lambda_max(matrix),
                lambda: -cp.lambda_min(matrix),
                lambda: cp.lambda_sum_largest(matrix, 2),
                lambda: cp.sigma_max(cp.reshape(e, (2, e.size // 2), order="F")[:, :4]),
                lambda: cp.sigma_max(matrix - 1),
                lambda: trace + cp.matrix_frac(self.weights(order), matrix),
            ]
        )()

    def constraints(self):
        if self.rng.random() < 0.5:
            return super().constraints()
        rng, e, p, q = self.rng, self.mild(2), self.positive()[:2], self.positive()[:2]
        room = rng.uniform(0.05, 1) if rng.random() < 0.9 else -rng.uniform(0.5, 20)
        share = rng.uniform(0.1, 0.9)
        return self.pick(
            [
                lambda: [cp.ExpCone(e, p, q - q.value + p.value + room)],
                lambda: [cp.PowCone3D(p, q - min(room, 0) * e + min(room, 0), e, share)],
                lambda: [cp.PowConeND(p, e[0], np.array([share, 1 - share]))],
                lambda: [self.definite() + min(room, 0) >> 0],
                lambda: [self.definite() >> 0],
            ]
        )()
