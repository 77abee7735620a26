"""Models over a horizon of any length."""

import cvxpy as cp
import numpy as np


def rocket_landing(steps: int) -> cp.Problem:
    """Least-fuel descent in SI units with thrust, tilt and glide-slope cones."""
    dt, mass = 60.0 / steps, 1900.0
    r, v = cp.Variable((3, steps + 1)), cp.Variable((3, steps + 1))
    thrust, level = cp.Variable((3, steps)), cp.Variable(steps)
    acc = thrust / mass + np.array([[0], [0], [-3.7]])
    rules = [r[:, 0] == [400, -300, 2200], v[:, 0] == [-30, 10, -20], r[:, -1] == 0, v[:, -1] == 0]
    rules += [
        v[:, 1:] == v[:, :-1] + dt * acc,
        r[:, 1:] == r[:, :-1] + dt / 2 * (v[:, 1:] + v[:, :-1]),
    ]
    rules += [
        cp.norm(thrust, axis=0) <= level,
        level >= 4500,
        level <= 19000,
        thrust[2] >= 0.7 * level,
    ]
    rules += [0.5 * cp.norm(r[:2], axis=0) <= r[2], cp.norm(v, axis=0) <= 90]
    return cp.Problem(cp.Minimize(5e-4 * dt * cp.sum(level)), rules)


def battery_cumsum(hours: int) -> cp.Problem:
    """Storage arbitrage with the state of charge written as a running sum."""
    prices = 50 + 25 * np.sin(2 * np.pi * np.arange(hours) / 24)
    prices += np.random.default_rng(0).normal(0, 10, hours)
    into, out = cp.Variable(hours, nonneg=True), cp.Variable(hours, nonneg=True)
    charge = 2 + cp.cumsum(0.95 * into - out / 0.95)
    rules = [into <= 1, out <= 1, charge >= 0, charge <= 4]
    return cp.Problem(cp.Maximize(prices @ (out - into)), rules)


def derivative(size: int) -> cp.Problem:
    """A derivative of small total variation, integrated by a running sum."""
    t = np.linspace(0, 4, size)
    seen = np.sin(3 * t) + np.abs(t - 2) + np.random.default_rng(0).normal(0, 0.05, size)
    slope, start = cp.Variable(size), cp.Variable()
    misfit = (seen - seen.mean()) / seen.std() - cp.cumsum(slope) - start
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit) + 10 * cp.tv(slope)))


class ControlLoop:
    """Predictive control with its stages written as a Python loop, and the start a Parameter."""

    def __init__(self, states: int = 8, inputs: int = 3, stages: int = 30) -> None:
        self.rng = rng = np.random.default_rng(0)
        dynamics = np.eye(states) + 0.1 * rng.standard_normal((states, states))
        dynamics /= np.abs(np.linalg.eigvals(dynamics)).max()
        drive = rng.standard_normal((states, inputs))
        self.start = cp.Parameter(states, value=5 * rng.standard_normal(states))
        self.x = x = cp.Variable((states, stages + 1))
        u = cp.Variable((inputs, stages))
        cost, rules = 0, [x[:, 0] == self.start]
        for t in range(stages):
            cost += cp.sum_squares(x[:, t + 1]) + 0.1 * cp.sum_squares(u[:, t])
            rules += [x[:, t + 1] == dynamics @ x[:, t] + drive @ u[:, t], cp.abs(u[:, t]) <= 0.3]
        self.problem = cp.Problem(cp.Minimize(cost), rules)

    def advance(self) -> None:
        """Start from the next state of the plan, disturbed."""
        self.start.value = self.x.value[:, 1] + 0.3 * self.rng.standard_normal(self.start.size)
