import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from ctexpectile.datasets import (
    fetch_dutch_boys,
    fetch_pitcher_salaries,
    make_bent_line,
)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
plt.switch_backend("Agg")


def pytest_configure():
    # The test workers fill the cores, so their BLAS threads would only wait on others.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data_home():
    """The folder with the paper's data sets, whose licences keep them out of here."""
    folder = Path(
        os.environ.get("CTEXPECTILE_DATA", "~/scikit_learn_data")
    ).expanduser()
    if not all((folder / f).exists() for f in ("dutchboys.rda", "bbsalaries.rda")):
        give_up = pytest.fail if "CTEXPECTILE_DATA" in os.environ else pytest.skip
        give_up(
            f"dutchboys.rda and bbsalaries.rda are not in {folder}. Run the two "
            "fetchers once, or set CTEXPECTILE_DATA to a folder that has them."
        )
    return folder


@pytest.fixture(scope="session")
def boys(data_home):
    age, height = fetch_dutch_boys(data_home=data_home, return_X_y=True)
    return np.sqrt(age), height


@pytest.fixture(scope="session")
def pitchers(data_home):
    return fetch_pitcher_salaries(data_home=data_home, return_X_y=True)


@pytest.fixture
def data():
    """The paper's design, read-only so that any write to an input fails."""
    X, y = make_bent_line(300, tau=0.7, random_state=0)
    X.flags.writeable = y.flags.writeable = False
    return X, y
