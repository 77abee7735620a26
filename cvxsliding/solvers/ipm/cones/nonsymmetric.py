"""Exponential and power cones, under the primal-dual scaling of Dahl and Andersen.

Both dual cones are sets of (p, q, r) with p, q > 0 and G(p, q) +- r >= 0, for a concave and
homogeneous G. The barrier is the sum of -log(G +- r) over those *faces*, and of multiples of
-log(p) and -log(q).
"""

from abc import abstractmethod

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.solvers.ipm.cones.base import Cones, diagonalised, dots

# Steps that are tried in turn, as shares of the longest that is of any use.
_LADDER = (1, 0.995, 0.985, 0.96, 0.92, 0.86, *(0.78 * 0.85 ** np.arange(60)))
_NEWTON_STEPS = 5
# Closer to its central ray than this, the second secant pair of a cone is mostly rounding.
_CENTRAL = 1e-7
# So it is, late on the path, unless it stands this far above the rounding in s @ y.
_CLEAR = 1e6
_EVERY = slice(None)


class Nonsymmetric(Cones):
    work_per_row = 6.0
    faces: tuple[float, ...]
    logs: Array
    """The multiples of -log(p) and -log(q)."""
    inward: Array
    """A direction into the cone of the slacks."""

    def __init__(self, groups: int) -> None:
        super().__init__(groups, 3)
        self.degree = 3 * groups

    @abstractmethod
    def _surface(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """G, its gradient, the c in G'' = -c k k' for k = (1/p, -1/q), and the gradient of c."""

    @abstractmethod
    def _slack_margins(self, s: Array, at: Array | slice = _EVERY) -> Array:
        """Positive exactly inside the cone, given positive first two entries."""

    @abstractmethod
    def _dual_margins(self, y: Array, at: Array | slice = _EVERY) -> Array: ...

    @abstractmethod
    def _shadow(self, s: Array) -> Array:
        """The y at which the gradient of the barrier is -s."""

    @abstractmethod
    def _holds_slacks(self, s: Array, at: Array | slice = _EVERY) -> Array: ...

    def _holds_duals(self, y: Array, at: Array | slice = _EVERY) -> Array:
        return (y[0] > 0) & (y[1] > 0) & (self._dual_margins(y, at) > 0)

    def _depths(self, s: Array) -> Array:
        """Within a factor of two, the least step inward that enters the cone."""
        depths = np.abs(s).max(axis=0) * 2.0**-12 * ~self._holds_slacks(s)
        for _ in range(16):
            depths *= 2 - self._holds_slacks(s + depths * self.inward)
        return depths

    def violations(self, z: Array) -> Array:
        return self.on_entries(self._depths(self.table(-z)))

    def start(self, z: Array, margins: Array, mu: float) -> None:
        s = self.table(-z)
        s = s + (self._depths(s) + margins[: self.groups]) * self.inward
        self.s, self.y = s.ravel(), (mu * self._shadow(s)).ravel()

    def _expand_barrier(self, y: Array) -> None:
        """The Hessian is (x_r + n @ x)^2 / give + u' (N + bend (1, -1)(1, -1)') u for u = x / y."""
        value, self._slope, self._c, self._c_slope = self._surface(y)
        self._inverses = [1 / (value + face * y[2]) for face in self.faces]
        self._total = total = sum(self._inverses)
        signed = sum(face * one for face, one in zip(self.faces, self._inverses, strict=True))
        self._centre = np.vstack([total * self._slope + self.logs / y[:2], signed])
        first, last = self._inverses[0] ** 2, self._inverses[-1] ** 2 * (len(self.faces) - 1)
        self._give, self._bend = 1 / (first + last), total * self._c
        self._normal = (first - last) * self._give * self._slope
        a, b = self._slope * y[:2]
        shared = 4 * first * last * self._give
        self._shared = np.sqrt(shared) * self._slope
        self._rest = self.logs[0] + shared * a * a, shared * a * b, self.logs[1] + shared * b * b

    def _inverse_hessian(self, v: Array) -> Array:
        y, (n11, n12, n22), bend = self.table(self.y), self._rest, self._bend
        b1, b2 = (v[:2] - self._normal * v[2]) * y[:2]
        common = bend * (b1 + b2)
        result = np.empty_like(v)
        result[0], result[1] = n22 * b1 - n12 * b2 + common, n11 * b2 - n12 * b1 + common
        result[:2] *= y[:2] / (n11 * n22 - n12 * n12 + bend * (n11 + n22 + 2 * n12))
        result[2] = self._give * v[2] - dots(self._normal, result[:2])
        return result

    def _hessian_roots(self, y: Array) -> Array:
        """Five vectors whose outer products sum to the Hessian."""
        roots = np.zeros((5, 3, self.groups))
        roots[0] = np.vstack([self._normal, np.ones(self.groups)]) / np.sqrt(self._give)
        roots[1, :2] = np.sqrt(self._bend) * np.array([[1.0], [-1.0]]) / y[:2]
        roots[2, :2] = self._shared
        roots[[3, 4], [0, 1]] = np.sqrt(self.logs) / y[:2]
        return roots

    def turn(self) -> None:
        """From now on. It costs a decomposition for each cone and step."""
        self.uses_eigenbasis, self.edge_count = True, 0
        self._frames = np.tile(np.eye(3), (self.groups, 1, 1))

    def _diagonalised(self, roots: Array) -> tuple[Array, Array]:
        self._frames, self._coframes, singular = diagonalised(roots.T)
        self._diagonal = (singular**2).T.ravel()
        return self._diagonal, self._diagonal[:0]

    def turned(self, rows: Array, is_back: bool = False) -> Array:
        if not self.uses_eigenbasis:
            return rows
        return np.einsum(
            "nij,jn->in" if is_back else "nji,jn->in", self._frames, self.table(rows)
        ).ravel()

    def turned_table(self, table: Array, owners: Array) -> Array:
        return np.einsum("pji,pj->pi", self._frames[owners], table)

    def update_scaling(self) -> tuple[Array, Array]:
        s, y = self.table(self.s), self.table(self.y)
        self._expand_barrier(y)
        mu, shadow = dots(s, y) / 3, self._shadow(s)
        s_off, y_off = s - mu * self._centre, y - mu * shadow
        distance = dots(s_off, y_off)
        axis = y[[1, 2, 0]] * y_off[[2, 0, 1]] - y[[2, 0, 1]] * y_off[[1, 2, 0]]
        vectors = np.array([s, s_off, axis])
        weights = np.array([3 * mu, distance, dots(axis, self._inverse_hessian(axis)) / mu])
        blur = EPSILON * dots(np.abs(s), np.abs(y))
        is_central = ~(distance > _CENTRAL * mu + _CLEAR * blur)
        if self.uses_eigenbasis:
            roots = np.concatenate([vectors / np.sqrt(weights)[:, None], 0 * vectors[:2]])
            return self._diagonalised(
                np.where(is_central, np.sqrt(mu) * self._hessian_roots(y), roots)
            )
        scaling = np.einsum("kin,kjn->ijn", vectors / weights[:, None], vectors)
        if is_central.any():
            roots = self._hessian_roots(y)
            scaling = np.where(is_central, mu * np.einsum("kin,kjn->ijn", roots, roots), scaling)
        self._scaling = scaling
        return scaling[[0, 1, 2], [0, 1, 2]].ravel(), scaling[[0, 0, 1], [1, 2, 2]].ravel()

    def apply_scaling(self, dy: Array) -> Array:
        if self.uses_eigenbasis:
            inner = self.table(self._diagonal) * np.einsum(
                "nji,jn->in", self._coframes, self.table(dy)
            )
            return np.einsum("nij,jn->in", self._coframes, inner).ravel()
        return np.einsum("ijn,jn->in", self._scaling, self.table(dy)).ravel()

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        third = self._third_derivative(self.table(dy), self._inverse_hessian(self.table(ds)))
        return (mu * self._centre + third / 2).ravel()

    def _third_derivative(self, a: Array, b: Array) -> Array:
        y = self.table(self.y)[:2]
        k, u, v = np.array([[1.0], [-1.0]]) / y, a[:2] / y, b[:2] / y
        ka, kb, c = u[0] - u[1], v[0] - v[1], self._c
        result = np.zeros_like(a)
        result[:2] = self._total * (self._c_slope * (ka * kb) - c * k * (u * kb + v * ka))
        result[:2] -= 2 * self.logs * u * v / y
        along_a, along_b = dots(self._slope, a[:2]), dots(self._slope, b[:2])
        for face, inverse in zip(self.faces, self._inverses, strict=True):
            ga, gb = (along_a + face * a[2]) * inverse, (along_b + face * b[2]) * inverse
            normal = (2 * ga * gb + c * inverse * ka * kb) * inverse
            result[:2] -= normal * self._slope + c * inverse * (gb * ka + ga * kb) * k
            result[2] -= normal * face
        return result

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        rung = 0
        for holds, point, step in (
            (self._holds_slacks, self.s, ds),
            (self._holds_duals, self.y, dy),
        ):
            at, point, step = np.arange(self.groups), self.table(point), self.table(step)
            while (left := ~holds(point + _LADDER[rung] / least * step, at)).any():
                at, point, step, rung = at[left], point[:, left], step[:, left], rung + 1
                if rung == len(_LADDER):
                    return np.inf
        return least / _LADDER[rung]


class ExponentialBarrier(Nonsymmetric):
    """The slack (-x, z, y) has y exp(x / y) <= z, and G = p + p log(q / p)."""

    faces = (1.0,)
    logs = np.ones((2, 1))
    inward = np.array([[1.05], [1.26], [0.56]])

    def _surface(self, y: Array) -> tuple[Array, Array, Array, Array]:
        log = np.log(y[1] / y[0])
        return y[0] * (1 + log), np.array([log, y[0] / y[1]]), y[0], np.array([[1.0], [0.0]])

    def _slack_margins(self, s: Array, at: Array | slice = _EVERY) -> Array:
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
        self.shares = np.array([exponent, 1 - exponent])
        self.logs = self.shares[::-1]
        self.inward = np.vstack([np.sqrt(1 + self.shares), np.zeros(self.groups)])

    def _mean(self, pair: Array, at: Array | slice = _EVERY) -> Array:
        return pair[1] * (pair[0] / pair[1]) ** self.shares[0, at]

    def _surface(self, y: Array) -> tuple[Array, Array, Array, Array]:
        value, product = self._mean(y[:2] / self.shares), self.shares[0] * self.shares[1]
        slope = value * self.shares / y[:2]
        return value, slope, product * value, product * slope

    def _slack_margins(self, s: Array, at: Array | slice = _EVERY) -> Array:
        return np.log(self._mean(s, at) / np.abs(s[2]))

    def _holds_slacks(self, s: Array, at: Array | slice = _EVERY) -> Array:
        return (s[0] > 0) & (s[1] > 0) & (self._slack_margins(s, at) > 0)

    def _dual_margins(self, y: Array, at: Array | slice = _EVERY) -> Array:
        return self._mean(y[:2] / self.shares[:, at], at) - np.abs(y[2])

    def _shadow(self, s: Array) -> Array:
        margin = np.minimum(2 * self._slack_margins(s), 600.0)
        root, odds = margin / 2, self.logs / (2 * self.shares)
        for _ in range(_NEWTON_STEPS):
            share = -np.expm1(-root)
            value = root + 2 * dots(self.shares, np.log1p(odds * share))
            root += (margin - value) / (1 + (1 - share) * (self.logs / (1 + odds * share)).sum(0))
        share = -np.expm1(-root)
        pair = (2 * self.shares / share + self.logs) / s[:2]
        return np.vstack([pair, -s[2] * share * self._mean(pair / self.shares) ** 2 / 2])
