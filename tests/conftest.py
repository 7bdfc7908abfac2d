import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import lmte
from lmte.fitting.objective import problem_cache

settings.register_profile(
    "lmte",
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
    database=None,
)
settings.load_profile("lmte")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("LMTE_DATA")
    if not folder:
        pytest.skip("set LMTE_DATA to the folder of public data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def mantella_fit():
    return lmte.fit(lmte.datasets.mantella())


@pytest.fixture(scope="session")
def mantella_ranking():
    return lmte.compare(lmte.datasets.mantella())


@pytest.fixture(autouse=True)
def no_recordings():
    """A test that changes how problems are built must not meet one that was built before."""
    problem_cache.forget()
