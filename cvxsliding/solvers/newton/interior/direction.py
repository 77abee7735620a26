"""The direction of one step: a predictor, a corrector, and corrections of its centrality."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from cvxsliding.arrays import Array, join

if TYPE_CHECKING:
    from cvxsliding.solvers.newton.interior.path import Path


@dataclass
class Solved:
    """A right side of the system, with its rows as they were before folding, and the solution."""

    b: Array
    rows: Array
    solution: Array

    def plus(self, factor: float, other: "Solved") -> "Solved":
        return Solved(
            self.b + factor * other.b,
            self.rows + factor * other.rows,
            self.solution + factor * other.solution,
        )


@dataclass
class Direction:
    solved: Solved
    targets: list[Array] | None
    tau: float
    kappa: float
    x: Array
    y: Array
    pairs: list[tuple[Array, Array]]
    """The steps of each part's s and y."""
    longest: float
    """The step to the boundary in the homogeneous model, or 1."""


class Search:
    """Every direction is a Newton step, plus tau times the one that scales the whole point."""

    def __init__(self, path: "Path", allowed: tuple[Array, Array]) -> None:
        self.path, self.system, self.parts, self.allowed = path, path.system, path.parts, allowed
        self.total = path.gap + path.kappa
        self.slacks = self._on_rows([part.s for part in self.parts])
        newton = self._solved(-path.dual, self.slacks - path.primal)
        self.tau = 0.0
        if path.degree:
            self.scaling = self._solved(-path.dual, newton.rows + self.slacks)
            self.resistance = max(self.total + self._work(self.scaling), path.kappa)
        self.predictor = self._homogeneous(newton, None, 0.0, 0.0)
        lost = min(sum(part.error for part in self.parts) / self.total, 0.5)
        self.sigma = max((1 - self.predictor.longest) ** 3, lost) if path.degree else 0.0

    def _on_rows(self, vectors: list[Array]) -> Array:
        return join([part.on_rows(one) for part, one in zip(self.parts, vectors, strict=True)])

    def _solved(self, columns: Array, rows: Array) -> Solved:
        b = self.system.right_side(columns, rows)
        solution = self.system.solve(b)
        if self.path.is_hard:
            solution, _ = self.system.refined(b, solution, self.allowed)
        return Solved(b, rows, solution)

    def _work(self, solved: Solved) -> float:
        """That of a step against the residuals."""
        dx, dy = self.system.steps(solved.solution, solved.rows)
        return float(dy @ self.path.primal - dx @ self.path.dual)

    def _homogeneous(
        self, solved: Solved, targets: list[Array] | None, kappa: float, excess: float
    ) -> Direction:
        """`excess` is by how much the targets exceed the centre's, summed."""
        if not self.path.degree:
            return self._direction(solved, targets, 0.0, self.path.kappa)
        tau = (excess - self._work(solved)) / self.resistance
        return self._direction(solved.plus(tau, self.scaling), targets, tau, kappa)

    def _direction(
        self, solved: Solved, targets: list[Array] | None, tau: float, kappa: float
    ) -> Direction:
        path = self.path
        x, y = self.system.steps(solved.solution, solved.rows)
        pairs = []
        for number, (part, at) in enumerate(zip(self.parts, path.form.slices, strict=True)):
            dy = part.on_slacks(y[at])
            ds = -(1 + 2 * tau) * part.s - part.scaled(dy)
            pairs.append((ds + targets[number] if targets else ds, dy))
        crowding = max(1 + tau, 1e-12, 1 + 2 * tau - kappa / path.kappa)
        for part, (ds, dy) in zip(self.parts[::-1], pairs[::-1], strict=True):
            crowding = part.crowding(ds, dy, crowding)
        longest = min(1 / (crowding - tau), 1.0)
        return Direction(solved, targets, tau, kappa, x, y, pairs, longest)

    def _aimed(self, targets: list[Array], kappa: float) -> Direction:
        path, kept = self.path, 1 - self.sigma
        rows = self.slacks - kept * path.primal - self._on_rows(targets)
        aimed = kappa + sum(part.y @ one for part, one in zip(self.parts, targets, strict=True))
        solved = self._solved(-kept * path.dual, rows)
        return self._homogeneous(solved, targets, kappa, aimed - self.sigma * self.total)

    def corrected(self) -> Direction:
        path, first = self.path, self.predictor
        if not path.degree:
            return first
        mu, tau = self.sigma * path.mu, first.tau
        # The curvature of a predictor that could not go far says little about the step.
        trust = min(1.0, 2 * first.longest)
        targets = [
            part.target(mu, trust * (ds + tau * part.s), dy + tau * part.y)
            for part, (ds, dy) in zip(self.parts, first.pairs, strict=True)
        ]
        best = self._aimed(targets, mu + trust * tau * (1 + tau) * path.kappa)
        for _ in range(path.corrections):
            if best.longest > 0.7:
                break
            trial = self._recentred(best, mu)
            is_worthwhile = trial.longest > best.longest + 0.03
            best = trial if trial.longest > best.longest else best
            if not is_worthwhile:
                break
        return best

    def _recentred(self, direction: Direction, mu: float) -> Direction:
        """Gondzio's correction aims back the products that a longer step would put far from mu."""
        assert direction.targets is not None
        share, tau = (
            min(1.0, 1.3 * direction.longest + 0.25),
            direction.tau,
        )
        targets = [
            target + part.recentring(mu, 1 + share * tau, share * ds, share * dy)
            for part, target, (ds, dy) in zip(
                self.parts, direction.targets, direction.pairs, strict=True
            )
        ]
        return self._aimed(targets, direction.kappa)

    def refined(self, direction: Direction) -> tuple[Direction, float]:
        solved = direction.solved
        # A falling tau stretches the step, and its errors with it.
        share = min(max(1 + direction.tau, 0.01), 1.0)
        allowed = share * self.allowed[0], share * self.allowed[1]
        solution, error = self.system.refined(solved.b, solved.solution, allowed)
        if solution is solved.solution:
            return direction, error
        solved = Solved(solved.b, solved.rows, solution)
        return self._direction(solved, direction.targets, direction.tau, direction.kappa), error
