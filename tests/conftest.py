import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import akrr  # noqa: F401  (loads both BLAS libraries before the limit below)

settings.register_profile(
    "akrr", derandomize=True, max_examples=20, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("akrr")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    threadpool_limits(1)


@pytest.fixture
def small():
    """40 rows to fit and 10 to predict. Multiples of 1/1024 keep shifts exact."""
    rng = np.random.default_rng(0)
    X = rng.integers(0, 1024, (40, 2)) / 1024
    y = np.sin(6 * X[:, 0]) + X[:, 1] + 0.1 * rng.standard_normal(40)
    return X, y, np.random.default_rng(1).integers(0, 1024, (10, 2)) / 1024


@pytest.fixture
def in_float64(monkeypatch):
    """For identities that hold to more digits than a large search's predictions have."""
    monkeypatch.setattr("akrr._tuning.precision._FEWEST_FUNCTIONS", np.inf)


@pytest.fixture
def two_threads():
    with threadpool_limits(2):
        yield
