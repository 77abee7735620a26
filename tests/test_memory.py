"""The memory budget, on imitations of Linux's files."""

import tracemalloc

import cvxpy as cp
import pytest

from cvxsliding.memory import memory_budget
from tests.helpers import minimise, regression, solve

V2 = "30 25 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = "31 25 0:27 {} /sys/fs/cgroup/{} rw - cgroup cgroup rw,{}\n"
MACHINE = {
    "proc/meminfo": "MemTotal: 900 kB\nMemAvailable: 500 kB\n",
    "proc/self/status": "Name: python\nRssAnon: 1 kB\n",
}
FREE_BYTES = {
    "no control group": (512_000, {}),
    "a container's root": (9000 - 1024, {"sys/fs/cgroup/memory.max": "9000\n"}),
    "a batch job under a tighter parent": (
        4000,
        {
            "proc/self/mountinfo": V2,
            "proc/self/cgroup": "0::/jobs/7/step\n",
            "sys/fs/cgroup/jobs/7/step/memory.max": "max\n",
            "sys/fs/cgroup/jobs/7/memory.max": "8000\n",
            "sys/fs/cgroup/jobs/memory.max": "20000\n",
            "sys/fs/cgroup/jobs/memory.stat": "anon 15000\nfile 4000\nshmem 1000\n",
            "sys/fs/cgroup/jobs/8/memory.max": "10\n",
        },
    ),
    "version 1 on a host": (
        5000,
        {
            "proc/self/mountinfo": V1.format("/", "cpu", "cpu") + V1.format("/", "m", "io,memory"),
            "proc/self/cgroup": "5:cpu:/other\n4:io,memory:/job\n0::/\n",
            "sys/fs/cgroup/m/memory.limit_in_bytes": "9223372036854771712\n",
            "sys/fs/cgroup/m/job/memory.limit_in_bytes": "7000\n",
            "sys/fs/cgroup/m/job/memory.stat": "rss 5\ntotal_rss 2000\ntotal_cache 3000\n",
        },
    ),
    "version 1 in a container": (
        7000 - 1024,
        {
            "proc/self/mountinfo": V1.format("/docker/a", "memory", "memory"),
            "proc/self/cgroup": "4:memory:/docker/a/inner\n",
            "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": "7000\n",
        },
    ),
    "over the limit": (
        0,
        {"sys/fs/cgroup/memory.max": "max\n", "sys/fs/cgroup/memory.high": "10\n"},
    ),
    "files that say nothing": (512_000, {"proc/self/cgroup": "?\n", "proc/self/mountinfo": "?\n"}),
}


@pytest.mark.parametrize("name", FREE_BYTES)
def test_the_budget_is_half_of_the_least_free_memory(name, tmp_path):
    free, files = FREE_BYTES[name]
    for path, text in (MACHINE | files).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert memory_budget(tmp_path) == free / 2


TALL, TARGET = regression(6000, 6)
TALL_MODELS = {
    "huber": lambda x, t, weight: (cp.sum(cp.huber(TALL @ x - TARGET)) + weight * x[0],),
    "trend": lambda x, t, weight: (
        cp.norm1(TALL @ x + t - TARGET) + 1e3 * weight * cp.sum_squares(cp.diff(t)),
    ),
    "calibration": lambda x, t, weight: (
        -cp.sum(cp.entr(t)),
        TALL.T @ t == 0.05 * weight,
        cp.sum(t) == 1,
    ),
}


@pytest.mark.parametrize("name", TALL_MODELS)
def test_tall_data_beside_a_variable_for_each_row_is_never_made_square(name):
    weight = cp.Parameter(nonneg=True, value=1.0)
    problem = minimise(*TALL_MODELS[name](cp.Variable(6), cp.Variable(6000), weight))
    solve(problem)
    weight.value = 1.1
    tracemalloc.start()
    solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.status == cp.OPTIMAL
    assert peak < 1e8  # a square has 2.9e8 bytes
