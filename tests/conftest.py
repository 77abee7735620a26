import os

import pytest
from hypothesis import settings

from tests import ulps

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
