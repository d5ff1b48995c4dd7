import jax
import numpy as np
import pytest

from motac_jax.data.counts import Counts, EventLog
from motac_jax.data.time_axis import TimeAxis
from motac_jax.models.etas_forecast import simulate_etas
from motac_jax.substrate.substrate import Substrate


def _counts_of(days, cells, n_cells, n_steps, *, magnitude=None, step="1d", observed=None):
    axis = TimeAxis("2020-01-06", step)
    time = axis.times(0) + np.rint(np.asarray(days) * 86_400e6).astype("timedelta64[us]")
    cells, values = np.asarray(cells), np.zeros((n_cells, n_steps), int)
    np.add.at(values, (cells, axis.index(time)), 1)
    substrate = Substrate.from_travel_times(np.where(np.eye(n_cells), 0, np.inf))
    return Counts(values, substrate, axis, observed, EventLog(cells, time, magnitude))


@pytest.fixture(scope="session")
def counts_of():
    """Builds `Counts` with a log from ascending times in days, and cells."""
    return _counts_of


@pytest.fixture(scope="session")
def catalogue():
    """200 synthetic weeks of clustered events with magnitudes; the last of 6 cells is empty."""
    mu = [0.06, 0.04, 0.02, 0.01, 0.002, 0]
    days, cells = simulate_etas(mu, 0.5, 0.4, duration=1400, key=jax.random.key(0))
    magnitude = np.round(3.8 + np.random.default_rng(0).exponential(0.4, len(days)), 1)
    return _counts_of(days, cells, 6, 200, magnitude=magnitude, step="1w")
