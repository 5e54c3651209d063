import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

os.environ["NUMBA_DISABLE_JIT"] = "1"  # compiling pydata sparse takes many seconds
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # the workers would fight over cores
        os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")


@pytest.fixture(scope="session")
def coil_dir():
    if not os.environ.get("COIL100_DIR"):
        pytest.skip("set COIL100_DIR to the folder of COIL-100 images")
    return os.environ["COIL100_DIR"]


@pytest.fixture(scope="session")
def multiway_dir():
    if not os.environ.get("MULTIWAY_DIR"):
        pytest.skip("set MULTIWAY_DIR to the folder of multiway studies")
    return Path(os.environ["MULTIWAY_DIR"])
