import os

# Three BLAS pools on small matrices only wait for each other. Set before numpy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import gc
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest


def pytest_collection_finish():
    """What has been imported stays, so no later collection of garbage need look through it."""
    gc.freeze()


@pytest.fixture(params=range(2))
def rng(request):
    """Runs a test on two seeded draws."""
    return np.random.default_rng(request.param)


@pytest.fixture
def plants():
    """The folder of public models, which is not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "plants"
    folder = Path(os.environ.get("CONTROL_MOMENT_PLANTS", default))
    if not folder.is_dir():
        pytest.skip("the public plants are absent; set CONTROL_MOMENT_PLANTS")
    return folder


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def brief_tuning(monkeypatch):
    """For tests of what any stable loop has, such as its moment."""
    monkeypatch.setattr("control_moment._design.tuner.descent._WORK", 10)
    monkeypatch.setattr("control_moment._design.tuner.search._MOST_STARTS", 1)
