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
    starts, rows, entries = panel
    ends, indices, values = matrix
    for position in range(len(columns)):
        column = columns[position]
        for k in range(starts[position], starts[position + 1]):
            row, value = rows[k], entries[k] * scale[column]
            if value != 0:
                end = min(ends[row], len(values) - 1)
                indices[end], values[end] = column, value
                ends[row] = end + 1
                squares[row] += value * value


@kernel
def ascend(
    matrix: tuple[Array, Array, Array],
    rows: tuple[Array, Array, Array, Array],
    chi: tuple[Array, Array, Array, Array, Array],
    problem: tuple[Array, Array, float],
    state: tuple[Array, Array, Array, Array],
    primal: tuple[Array, Array],
    age: int,
    shuffle: tuple[int, int],
    settings: tuple[float, float, float],
) -> tuple[int, int]:
    """Run rounds of sweeps with momentum, in place, until the work is spent or a sweep is short.

    `primal` holds shifted = v - step * K'y and u = prox(shifted), which are the same array if there
    is no chi. A sweep is short if it moves u by `rtol` times its distance from the origin.
    Shrinking drops a row from the rest of the call once it is held at a bound by a scaled gradient
    larger than any that moved a row in the sweep before. `shuffle` is a seed and a length. Unless
    the seed is zero, each sweep takes runs of that many rows in an order of its own.

    Return the number of sweeps and the age of the momentum.
    """
    starts, indices, values = matrix
    offset, rate, y_lower, y_upper = rows
    at, left, right, lower, upper = chi
    v, origin, step = problem
    most_work, rtol, lag = settings
    y, Kty, y_advance, Kty_advance = state
    shifted, u = primal
    u_before = u.copy()
    unshrunk = np.arange(len(y)).astype(np.uint32)
    visits = unshrunk.copy()
    stays = np.empty(len(y), dtype=np.bool_)
    seed, run_length = np.uint64(shuffle[0]), np.uint64(shuffle[1])
    has_chi = len(at) > 0
    one = np.uint64(1)

    def update_u(j: int) -> None:
        from_kink = shifted[j] - at[j]
        point = at[j] + (from_kink - min(max(from_kink, step * left[j]), step * right[j]))
        u[j] = min(max(point, lower[j]), upper[j])

    count = len(y)
    sweeps, work = 0, 0.0
    largest_rise = np.inf
    random = seed
    while True:
        momentum = min(age / (age + lag), _MOST_MOMENTUM)
        for row in range(len(y)):
            y_advance[row] *= momentum
            y[row] += y_advance[row]
        for j in range(len(v)):
            shifted[j] -= step * momentum * Kty_advance[j]
        for j in range(len(at)):
            update_u(j)

        for _ in range(_SWEEPS_PER_ROUND):
            for position in range(np.uint64(count if seed else 0)):
                visits[position] = position
            for run in range(np.uint64(count if seed else 0) // run_length):
                random = random * _MULTIPLIER + _INCREMENT
                other = ((random >> np.uint64(32)) * (run + one)) >> np.uint64(32)
                for k in range(run_length):
                    here, there = run * run_length + k, other * run_length + k
                    visits[here], visits[there] = visits[there], visits[here]
            threshold = largest_rise
            length = largest_rise = 0.0
            entries = np.uint64(0)
            for position in visits[:count]:
                row = unshrunk[position]
                start, stop = starts[row], starts[row + one]
                last = stop - one
                slope = offset[row]
                is_pair = stop - start == 2  # a loop would cost most of its step
                if is_pair:
                    slope += values[start] * u[indices[start]] + values[last] * u[indices[last]]
                else:
                    for k in range(start, stop):
                        slope += values[k] * u[indices[k]]
                entries += stop - start
                new = min(max(y[row] + rate[row] * slope, y_lower[row]), y_upper[row])
                change = new - y[row]
                if change == 0:
                    stays[position] = y_advance[row] != 0 or slope * slope * rate[row] <= threshold
                    continue
                y[row] = new
                y_advance[row] += change
                stays[position] = True
                length += change * slope
                largest_rise = max(largest_rise, change * slope)
                if is_pair:
                    shifted[indices[start]] -= step * change * values[start]
                    shifted[indices[last]] -= step * change * values[last]
                else:
                    for k in range(start, stop):
                        shifted[indices[k]] -= step * change * values[k]
                if has_chi:
                    for k in range(start, stop):
                        update_u(indices[k])
            kept = np.uint64(0)
            for position in range(np.uint64(count)):
                unshrunk[kept] = unshrunk[position]
                kept += np.uint64(stays[position])
            count = int(kept)
            sweeps += 1
            work += entries

        rise = travelled = 0.0  # the dual's rise is found by the trapezoid rule
        for row in range(len(y)):
            rise += y_advance[row] * offset[row]
        for j in range(len(v)):
            new = (v[j] - shifted[j]) * (1 / step)
            Kty_advance[j], Kty[j] = new - Kty[j], new
            rise += Kty_advance[j] * (u[j] + u_before[j]) / 2
            travelled += (u[j] - origin[j]) * (u[j] - origin[j])
            u_before[j] = u[j]
        age = age + 1 if rise > 0 else 0
        work += len(v)
        if work >= most_work or not length * step > rtol * rtol * travelled:
            return sweeps, age
