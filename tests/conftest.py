import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests import ulps

# `pytest -m quick` runs these files and folders. Together they must take under a minute.
QUICK = [
    "end_to_end/test_resolves.py",
    "frontend/test_constraints.py",
    "frontend/test_interface.py",
    "frontend/test_parser.py",
    "functions",
    "judge",
    "model",
    "operators/test_operator_sizes.py",
    "operators/test_operator_types.py",
    "pickles",
    "reporting",
    "solvers/test_contract.py",
    "solvers/test_linalg.py",
    "solvers/test_routing.py",
    "splitting",
    "test_layers.py",
]

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--ulps",
        type=int,
        metavar="SEED",
        help="move the data of every model by a few ulps, to find tests that turn on last digits",
    )


@pytest.hookimpl(tryfirst=True)  # The marks must be there before `-m` reads them.
def pytest_collection_modifyitems(items):
    quick = [Path(__file__).parent / name for name in QUICK]
    for item in items:
        if any(item.path.is_relative_to(path) for path in quick):
            item.add_marker(pytest.mark.quick)


def pytest_configure(config):
    """Models that are built on import must be moved too, so this runs before collection."""
    seed = config.getoption("--ulps")
    if seed is None:
        return
    if seed < 0:
        raise pytest.UsageError(f"--ulps takes a seed, which must be 0 or more, not {seed}")
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    ulps.move_all_data(patch, seed)
