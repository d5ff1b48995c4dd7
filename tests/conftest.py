import os
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real events and roads, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MOTAC_JAX_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set MOTAC_JAX_DATA to run this test")
    return folder


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
