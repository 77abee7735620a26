"""Exponential and power cones, under the primal-dual scaling of Dahl and Andersen.

Both dual cones are sets of (p, q, r) with p, q > 0 and G(p, q) +- r >= 0, for a concave and
homogeneous G. The barrier is the sum of -log(G +- r) over those *faces*, and of multiples of
-log(p) and -log(q).
"""

from abc import abstractmethod

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.solvers.ipm.cones.base import EMPTY, ConeProduct, KKTBlock, diagonalised, dots

# The backtracking search tries these fractions of the longest step that is of any use.
_TRIAL_STEPS = (1, 0.995, 0.985, 0.96, 0.92, 0.86, *(0.78 * 0.85 ** np.arange(60)))
_NEWTON_STEPS = 5
# Closer to its central ray than this, the second secant pair of a cone is mostly rounding.
_CENTRAL = 1e-7
# Late on the path, that distance must also be this many times the rounding in s'y.
_CLEAR = 1e6
_EVERY = slice(None)


class Nonsymmetric(ConeProduct):
    """An argument `at` says to which of the cones the given columns belong."""

    work_per_row = 6.0
    faces: tuple[float, ...]
    """The sign of r in each face."""
    logs: Array
    """The multiples of -log(p) and -log(q)."""
    inward: Array
    """A direction into the cone of the slacks."""

    def __init__(self, groups: int) -> None:
        super().__init__(groups, 3, degree=3 * groups)
        self._barrier: _DualBarrier
        self._w = self._bases = self._dual_bases = self._diagonal = EMPTY

    @abstractmethod
    def surface(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """Return G, its gradient, the c in G'' = -c k k' for k = (1/p, -1/q), and c's gradient."""

    @abstractmethod
    def _dual_margins(self, y: Array, at: Array | slice = _EVERY) -> Array:
        """Return a number that is positive exactly inside the dual cone, given p, q > 0."""

    @abstractmethod
    def _shadow(self, s: Array) -> Array:
        """Return the shadow iterate, which is the y at which the barrier's gradient is -s."""

    @abstractmethod
    def _holds_slacks(self, s: Array, at: Array | slice = _EVERY) -> Array:
        """Return whether each slack is strictly inside its cone."""

    def _holds_duals(self, y: Array, at: Array | slice = _EVERY) -> Array:
        return (y[0] > 0) & (y[1] > 0) & (self._dual_margins(y, at) > 0)

    def _depths(self, s: Array) -> Array:
        """Return the least step inward that enters the cone, within a factor of two."""
        depths = np.where(self._holds_slacks(s), 0.0, np.abs(s).max(axis=0) * 2.0**-12)
        for _ in range(16):
            depths *= np.where(self._holds_slacks(s + depths * self.inward), 1.0, 2.0)
        return depths

    def violations(self, z: Array) -> Array:
        return self.on_entries(self._depths(self.table(-z)))

    def start(self, z: Array, margins: Array, mu: float) -> None:
        s = self.table(-z)
        s = s + (self._depths(s) + margins[: self.groups]) * self.inward
        self.s, self.y = s.ravel(), (mu * self._shadow(s)).ravel()

    def enable_eigenbasis(self) -> None:
        """Use the eigenbasis of W from now on, at a decomposition for each cone and step."""
        self.uses_eigenbasis = True
        self.edge_count = 0
        self._bases = np.tile(np.eye(3), (self.groups, 1, 1))

    def change_basis(self, vector: Array, is_back: bool = False) -> Array:
        if not self.uses_eigenbasis:
            return vector
        product = "nij,jn->in" if is_back else "nji,jn->in"
        return np.einsum(product, self._bases, self.table(vector)).ravel()

    def lines_in_eigenbasis(self, lines: Array, owners: Array) -> Array:
        return np.einsum("pji,pj->pi", self._bases[owners], lines)

    def update_scaling(self) -> KKTBlock:
        """W is a sum of three outer products, or mu times the Hessian near the central ray."""
        s, y = self.table(self.s), self.table(self.y)
        barrier = self._barrier = _DualBarrier(self, y)
        mu = dots(s, y) / 3
        s_off, y_off = s - mu * barrier.shadow, y - mu * self._shadow(s)
        distance = dots(s_off, y_off)
        axis = y[[1, 2, 0]] * y_off[[2, 0, 1]] - y[[2, 0, 1]] * y_off[[1, 2, 0]]
        vectors = np.array([s, s_off, axis])
        weights = np.array([3 * mu, distance, dots(axis, barrier.solve_hessian(axis)) / mu])
        rounding = EPSILON * dots(np.abs(s), np.abs(y))
        is_central = ~(distance > _CENTRAL * mu + _CLEAR * rounding)
        if self.uses_eigenbasis:
            roots = np.concatenate([vectors / np.sqrt(weights)[:, None], 0 * vectors[:2]])
            roots = np.where(is_central, np.sqrt(mu) * barrier.hessian_roots(), roots)
            self._bases, self._dual_bases, singular = diagonalised(roots.T)
            self._diagonal = (singular**2).T.ravel()
            return self._diagonal, EMPTY
        self._w = np.einsum("kin,kjn->ijn", vectors / weights[:, None], vectors)
        if is_central.any():
            roots = barrier.hessian_roots()
            self._w = np.where(is_central, mu * np.einsum("kin,kjn->ijn", roots, roots), self._w)
        return self._w[[0, 1, 2], [0, 1, 2]].ravel(), self._w[[0, 0, 1], [1, 2, 2]].ravel()

    def apply_scaling(self, dy: Array) -> Array:
        if not self.uses_eigenbasis:
            return np.einsum("ijn,jn->in", self._w, self.table(dy)).ravel()
        inner = np.einsum("nji,jn->in", self._dual_bases, self.table(dy))
        return np.einsum("nij,jn->in", self._dual_bases, self.table(self._diagonal) * inner).ravel()

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        barrier = self._barrier
        third = barrier.third_derivative(self.table(dy), barrier.solve_hessian(self.table(ds)))
        return (mu * barrier.shadow + third / 2).ravel()

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        trial = 0
        for holds, s, step in ((self._holds_slacks, self.s, ds), (self._holds_duals, self.y, dy)):
            at = np.arange(self.groups)
            point, step = self.table(s), self.table(step)
            while True:
                is_outside = ~holds(point + _TRIAL_STEPS[trial] / least * step, at)
                if not is_outside.any():
                    break
                at, point, step = at[is_outside], point[:, is_outside], step[:, is_outside]
                trial += 1
                if trial == len(_TRIAL_STEPS):
                    return np.inf
        return least / _TRIAL_STEPS[trial]


class _DualBarrier:
    """The derivatives of the dual cones' barrier at y.

    With u = v / y on the first two entries, the Hessian's quadratic form in v is
    (v_r + normal'v)^2 / inverse_rr + u'Nu + curvature (u_p - u_q)^2.
    """

    def __init__(self, cone: Nonsymmetric, y: Array) -> None:
        self._logs, self._faces = cone.logs, cone.faces
        self._pq = y[:2]
        value, self._slope, self._c, self._c_slope = cone.surface(y)
        self._inverses = [1 / (value + face * y[2]) for face in cone.faces]
        self._total = sum(self._inverses)
        signed = sum(face * one for face, one in zip(cone.faces, self._inverses, strict=True))
        self.shadow = np.vstack([self._total * self._slope + cone.logs / y[:2], signed])
        """The shadow slack, which is minus the gradient."""
        first, last = self._inverses[0] ** 2, self._inverses[-1] ** 2 * (len(cone.faces) - 1)
        self._inverse_rr = 1 / (first + last)
        self._curvature = self._total * self._c
        self._normal = (first - last) * self._inverse_rr * self._slope
        a, b = self._slope * y[:2]
        cross = 4 * first * last * self._inverse_rr
        self._cross_root = np.sqrt(cross) * self._slope
        self._n = cone.logs[0] + cross * a * a, cross * a * b, cone.logs[1] + cross * b * b

    def solve_hessian(self, v: Array) -> Array:
        n11, n12, n22 = self._n
        b1, b2 = (v[:2] - self._normal * v[2]) * self._pq
        common = self._curvature * (b1 + b2)
        result = np.empty_like(v)
        result[0], result[1] = n22 * b1 - n12 * b2 + common, n11 * b2 - n12 * b1 + common
        result[:2] *= self._pq / (n11 * n22 - n12 * n12 + self._curvature * (n11 + n22 + 2 * n12))
        result[2] = self._inverse_rr * v[2] - dots(self._normal, result[:2])
        return result

    def hessian_roots(self) -> Array:
        """Return five vectors whose outer products sum to the Hessian."""
        roots = np.zeros((5, *self.shadow.shape))
        roots[0] = np.vstack([self._normal, np.ones_like(self._total)]) / np.sqrt(self._inverse_rr)
        roots[1, :2] = np.sqrt(self._curvature) * np.array([[1.0], [-1.0]]) / self._pq
        roots[2, :2] = self._cross_root
        roots[[3, 4], [0, 1]] = np.sqrt(self._logs) / self._pq
        return roots

    def third_derivative(self, a: Array, b: Array) -> Array:
        """Return the third derivative, applied to two directions."""
        c = self._c
        k = np.array([[1.0], [-1.0]]) / self._pq
        u, v = a[:2] / self._pq, b[:2] / self._pq
        ka, kb = u[0] - u[1], v[0] - v[1]
        result = np.zeros_like(a)
        result[:2] = self._total * (self._c_slope * (ka * kb) - c * k * (u * kb + v * ka))
        result[:2] -= 2 * self._logs * u * v / self._pq
        along_a, along_b = dots(self._slope, a[:2]), dots(self._slope, b[:2])
        for face, inverse in zip(self._faces, self._inverses, strict=True):
            ga, gb = (along_a + face * a[2]) * inverse, (along_b + face * b[2]) * inverse
            normal = (2 * ga * gb + c * inverse * ka * kb) * inverse
            result[:2] -= normal * self._slope + c * inverse * (gb * ka + ga * kb) * k
            result[2] -= normal * face
        return result


class ExponentialBarrier(Nonsymmetric):
    """The slack (-x, z, y) has y exp(x / y) <= z, and G = p + p log(q / p)."""

    faces = (1.0,)
    logs = np.ones((2, 1))
    inward = np.array([[1.05], [1.26], [0.56]])

    def surface(self, y: Array) -> tuple[Array, Array, Array, Array]:
        log = np.log(y[1] / y[0])
        return y[0] * (1 + log), np.array([log, y[0] / y[1]]), y[0], np.array([[1.0], [0.0]])

    def _slack_margins(self, s: Array) -> Array:
        return np.log(s[1] / s[2]) + s[0] / s[2]

    def _holds_slacks(self, s: Array, at: Array | slice = _EVERY) -> Array:
        return (s[1] > 0) & (s[2] > 0) & (self._slack_margins(s) > 0)

    def _dual_margins(self, y: Array, at: Array | slice = _EVERY) -> Array:
        return y[0] * (1 + np.log(y[1] / y[0])) + y[2]

    def _shadow(self, s: Array) -> Array:
        margin = self._slack_margins(s)
        root = margin / 2
        for _ in range(_NEWTON_STEPS):
            root += (margin - root - np.log1p(root)) * (1 + root) / (2 + root)
        p, q = 1 / (root * s[2]), (1 + 1 / root) / s[1]
        return np.array([p, q, 1 / s[2] - p * (1 + np.log(q / p))])


class PowerBarrier(Nonsymmetric):
    """The slack (x, y, z) has x^a y^b >= |z| for a + b = 1, and G = (p / a)^a (q / b)^b."""

    faces = (1.0, -1.0)

    def __init__(self, exponent: Array) -> None:
        super().__init__(len(exponent))
        self.powers = np.array([exponent, 1 - exponent])
        self.logs = self.powers[::-1]
        self.inward = np.vstack([np.sqrt(1 + self.powers), np.zeros(self.groups)])

    def _mean(self, pair: Array, at: Array | slice = _EVERY) -> Array:
        return pair[1] * (pair[0] / pair[1]) ** self.powers[0, at]

    def surface(self, y: Array) -> tuple[Array, Array, Array, Array]:
        value = self._mean(y[:2] / self.powers)
        product = self.powers[0] * self.powers[1]
        slope = value * self.powers / y[:2]
        return value, slope, product * value, product * slope

    def _slack_margins(self, s: Array, at: Array | slice = _EVERY) -> Array:
        return np.log(self._mean(s, at) / np.abs(s[2]))

    def _holds_slacks(self, s: Array, at: Array | slice = _EVERY) -> Array:
        return (s[0] > 0) & (s[1] > 0) & (self._slack_margins(s, at) > 0)

    def _dual_margins(self, y: Array, at: Array | slice = _EVERY) -> Array:
        return self._mean(y[:2] / self.powers[:, at], at) - np.abs(y[2])

    def _shadow(self, s: Array) -> Array:
        margin = np.minimum(2 * self._slack_margins(s), 600.0)
        root = margin / 2
        odds = self.logs / (2 * self.powers)
        for _ in range(_NEWTON_STEPS):
            t = -np.expm1(-root)
            value = root + 2 * dots(self.powers, np.log1p(odds * t))
            root += (margin - value) / (1 + (1 - t) * (self.logs / (1 + odds * t)).sum(0))
        t = -np.expm1(-root)
        pair = (2 * self.powers / t + self.logs) / s[:2]
        return np.vstack([pair, -s[2] * t * self._mean(pair / self.powers) ** 2 / 2])
