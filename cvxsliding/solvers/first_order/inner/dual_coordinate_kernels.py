"""Compiled coordinate ascent on the dual of a sum of kinks, one row of K at a time."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.jit import kernel

# Momentum after every single sweep diverges, since a sweep overshoots along the order of the rows.
_SWEEPS_PER_ROUND = 2
_MOST_MOMENTUM = 0.95
# Knuth's linear congruential generator. Its state is local, so no user's random stream is touched.
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)


@kernel
def scatter_by_row(
    panel: tuple[Array, Array, Array],
    columns: Array,
    scale: Array,
    matrix: tuple[Array, Array, Array],
    squares: Array,
) -> None:
    """Append some scaled CSC columns to the rows of `matrix`, and add up their squares."""
    (starts, rows, entries), (ends, indices, values) = panel, matrix
    for position in range(len(columns)):
        column = columns[position]
        for k in range(starts[position], starts[position + 1]):
            row, value = rows[k], entries[k] * scale[column]
            if value != 0:
                end = min(ends[row], len(values) - 1)
                indices[end], values[end], ends[row] = column, value, end + 1
                squares[row] += value * value


@kernel
def ascend(
    matrix: tuple[Array, Array, Array],
    rows: tuple[Array, Array, Array, Array],
    chi: tuple[Array, Array, Array, Array, Array],
    problem: tuple[Array, Array, float],
    state: tuple[Array, Array, Array, Array],
    scratch: tuple[Array, Array, Array, Array, Array, Array],
    age: int,
    shuffle: tuple[int, int],
    settings: tuple[float, float, float],
) -> tuple[int, int]:
    """Rounds of sweeps with momentum, in place, until the work is spent or a sweep is short.

    The primal point is u = prox(v - step * K'y). Short means `share` of the way from the origin to
    u. A row that is pressed against an end of its interval harder than any row was pulled in the
    sweep before sits out the rest of the call. `shuffle` is a seed and a length. Unless the seed is
    zero, each sweep takes runs of that many rows in an order of its own. The scratch starts as
    v - step * K'y, u (the same array if there is no chi), a copy of u, the numbers of the rows
    twice, and room for a flag for each. Returns the number of sweeps and the age of the momentum.
    """
    starts, indices, values = matrix
    offset, rate, least, most = rows
    at, left, right, lower, upper = chi
    (v, origin, step), (most_work, share, lag) = problem, settings
    y, pull, y_advance, pull_advance = state
    shifted, u, u_before, awake, visits, stays = scratch
    seed, run_length = np.uint64(shuffle[0]), np.uint64(shuffle[1])
    has_chi, one = len(at) > 0, np.uint64(1)

    def follow(j: int) -> None:
        away = shifted[j] - at[j]
        point = at[j] + (away - min(max(away, step * left[j]), step * right[j]))
        u[j] = min(max(point, lower[j]), upper[j])

    count, sweeps, work, hardest, random = len(y), 0, 0.0, np.inf, seed
    while True:
        momentum = min(age / (age + lag), _MOST_MOMENTUM)
        for row in range(len(y)):
            y_advance[row] *= momentum
            y[row] += y_advance[row]
        for j in range(len(v)):
            shifted[j] -= step * momentum * pull_advance[j]
        for j in range(len(at)):
            follow(j)

        for _ in range(_SWEEPS_PER_ROUND):
            for position in range(np.uint64(count if seed else 0)):
                visits[position] = position
            for run in range(np.uint64(count if seed else 0) // run_length):
                random = random * _MULTIPLIER + _INCREMENT
                other = ((random >> np.uint64(32)) * (run + one)) >> np.uint64(32)
                for k in range(run_length):
                    here, there = run * run_length + k, other * run_length + k
                    visits[here], visits[there] = visits[there], visits[here]
            length, limit, hardest, entries = 0.0, hardest, 0.0, np.uint64(0)
            for position in visits[:count]:
                row = awake[position]
                start, stop, slope = starts[row], starts[row + one], offset[row]
                is_pair, last = stop - start == 2, stop - one  # a loop would cost most of its step
                if is_pair:
                    slope += values[start] * u[indices[start]] + values[last] * u[indices[last]]
                else:
                    for k in range(start, stop):
                        slope += values[k] * u[indices[k]]
                entries += stop - start
                new = min(max(y[row] + rate[row] * slope, least[row]), most[row])
                change = new - y[row]
                if change == 0:
                    stays[position] = y_advance[row] != 0 or slope * slope * rate[row] <= limit
                    continue
                y[row], y_advance[row], stays[position] = new, y_advance[row] + change, True
                length, hardest = length + change * slope, max(hardest, change * slope)
                if is_pair:
                    shifted[indices[start]] -= step * change * values[start]
                    shifted[indices[last]] -= step * change * values[last]
                else:
                    for k in range(start, stop):
                        shifted[indices[k]] -= step * change * values[k]
                if has_chi:
                    for k in range(start, stop):
                        follow(indices[k])
            kept = np.uint64(0)
            for position in range(np.uint64(count)):
                awake[kept] = awake[position]
                kept += np.uint64(stays[position])
            count, sweeps, work = int(kept), sweeps + 1, work + entries

        rise, travelled = 0.0, 0.0  # the dual's rise, by the trapezoid rule
        for row in range(len(y)):
            rise += y_advance[row] * offset[row]
        for j in range(len(v)):
            new = (v[j] - shifted[j]) * (1 / step)
            pull_advance[j], pull[j] = new - pull[j], new
            rise += pull_advance[j] * (u[j] + u_before[j]) / 2
            travelled += (u[j] - origin[j]) * (u[j] - origin[j])
            u_before[j] = u[j]
        age, work = age + 1 if rise > 0 else 0, work + len(v)
        if work >= most_work or not length * step > share * share * travelled:
            return sweeps, age
