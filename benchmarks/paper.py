"""Section 4 of the paper: the restart-free algorithms against the restart-based ones."""

import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import workloads
from benchmarks.baselines import MagsSchedule, m_ags, m_sgs
from benchmarks.clocks import OURS
from benchmarks.tables import table
from cvxsliding.arrays import Array
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.solvers.published.constants import Constants
from cvxsliding.solvers.published.convexity import Convexity
from cvxsliding.solvers.published.loops import Oracles, rf_assgs, rf_sgs
from cvxsliding.solvers.published.oracles import ExactOracle, SampledOracle
from cvxsliding.solvers.published.schedules import AssgsSchedule, SgsSchedule
from cvxsliding.splitting.split import Split

_EPSILON = 1e-3


class Point(NamedTuple):
    residual: float
    inner: int
    gradients: int
    seconds: float


Curves = dict[str, list[Point]]


class Experiment:
    """One model under the paper's split. Every method gets the same oracles and prox."""

    def __init__(self, problem: cp.Problem) -> None:
        self.model = Split(parse(problem, ParseCache()).program, as_published=True).model
        for loss in self.model.f.losses:
            loss.forgo_gram()
        self.constants = Constants(self.model)
        self.optimum = problem.solve(method=OURS, tol=1e-11)
        assert problem.status == cp.OPTIMAL
        self.start = self.model.chi.prox_map(np.ones(self.model.size))(np.zeros(self.model.size))

    def residual(self, x: Array) -> float:
        rough = sum(block.value(x) for block in self.model.h.blocks)
        return self.model.f.evaluate(x)[0][0] + rough - self.optimum

    def trace(
        self,
        method: Callable[[Oracles], Iterator[Array]],
        moved_mu: float = 0.0,
        budget: float = np.inf,
        oracle: ExactOracle | None = None,
    ) -> list[Point]:
        """One point for each outer iteration within the budget of inner steps."""
        steps, f = 0, self.model.f

        def count_step() -> None:
            nonlocal steps
            steps += 1

        oracle = oracle or ExactOracle(self.model.h)
        moduli = Convexity(of_f=moved_mu, of_chi=0.0)
        parts = Oracles(lambda x: f.evaluate(x)[0][1], oracle, self.model.chi, moduli, count_step)
        visited, started = [], time.perf_counter()
        for x in method(parts):
            if steps > budget:
                break
            visited.append((x, steps, len(visited) + 1, time.perf_counter() - started))
        return [Point(self.residual(x), *costs) for x, *costs in visited]


def portfolio(assets: int, outer: int) -> Curves:
    trial, L, mu = Experiment(workloads.paper_slope_portfolio(assets)), 0.4, 0.1
    start, M = trial.start, trial.constants.M
    delta0 = trial.residual(start)
    free = trial.trace(lambda parts: islice(rf_sgs(parts, SgsSchedule(L, mu), start), outer), mu)
    restarted = trial.trace(
        lambda parts: m_sgs(parts, L + mu, mu, M, delta0, start), budget=free[-1].inner
    )
    return {"RF-SGS": free, "M-SGS": restarted}


class FusedLasso(Experiment):
    L, mu, delta0 = 2.463, 0.08, 0.49

    def __init__(self) -> None:
        super().__init__(workloads.paper_fused_lasso())

    def free(self, oracle: ExactOracle) -> list[Point]:
        schedule = AssgsSchedule(
            self.L, self.mu, self.delta0, _EPSILON, *self.constants.smoothing, oracle.sigma()
        )
        return self.trace(
            lambda parts: islice(rf_assgs(parts, schedule, self.start), schedule.horizon),
            self.mu,
            oracle=oracle,
        )

    def restarted(
        self, oracle: ExactOracle, caution: float = 1.0, budget: float = np.inf
    ) -> list[Point]:
        """The complete schedule, or with a budget, as many stages as that allows."""
        schedule = MagsSchedule(
            self.L + self.mu, self.mu, self.delta0, _EPSILON, self.constants.smoothing, caution
        )
        outer = schedule.horizon if budget == np.inf else None
        return self.trace(
            lambda parts: islice(m_ags(parts, schedule, self.start), outer), 0.0, budget, oracle
        )

    def exact(self) -> Curves:
        oracle = ExactOracle(self.model.h)
        return {"RF-ASSGS": self.free(oracle), "M-AGS": self.restarted(oracle)}

    def stochastic(self, seed: int) -> Curves:
        oracles = [SampledOracle(self.model.h, 1, seed) for _ in range(3)]
        free = self.free(oracles[0])
        return {
            "RF-ASSGS": free,
            "M-AGS": self.restarted(oracles[1], 1, free[-1].inner),
            "M-AGS with 256 M": self.restarted(oracles[2], 256, free[-1].inner),
        }


def _draw(axes: Any, title: str, curves: Curves) -> None:
    for name, points in curves.items():
        residuals, inner, _, seconds = np.array(points).T
        for ax, cost in zip(axes, (inner, seconds), strict=True):
            ax.semilogy(cost, residuals, label=name, linewidth=1.2)
    axes[0].set(title=title, xlabel="inner steps")
    axes[1].set(xlabel="time (s)")
    axes[0].legend()
    for ax in axes:
        ax.grid(alpha=0.3)


def main(quick: bool, folder: Path) -> str:
    repeats, fused = 1 if quick else 5, FusedLasso()
    sizes, outer = ((1000,), 25) if quick else ((1000, 2000), 35)
    experiments = {f"Portfolio, n = {n}": [portfolio(n, outer)] for n in sizes}
    experiments["Fused lasso, exact"] = [fused.exact() for _ in range(repeats)]
    experiments["Fused lasso, one sample"] = [fused.stochastic(seed) for seed in range(repeats)]

    figure, axes = plt.subplots(
        2, len(experiments), figsize=(3.3 * len(experiments), 6), layout="constrained"
    )
    rows = []
    for column, (title, runs) in zip(axes.T, experiments.items(), strict=True):
        _draw(column, title, runs[0])
        for name in runs[0]:
            residual, inner, gradients, seconds = np.median([run[name][-1] for run in runs], axis=0)
            rows.append(
                (
                    title,
                    name,
                    f"{residual:.2e}",
                    f"{inner:.0f}",
                    f"{gradients:.0f}",
                    f"{seconds:.3g} s",
                )
            )
    figure.supylabel("objective above the optimum")
    figure.savefig(folder / "paper.png", dpi=90)
    return table(("Experiment", "Method", "Residual", "Inner steps", "Gradients", "Time"), rows)
