import gc
import os
from pathlib import Path

# Idle BLAS threads spin on the core of the other worker. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

from motac_jax.support import arrays

os.environ.setdefault("MPLBACKEND", "Agg")
# Most of the suite's time is compilation, which these cut to a third, in subprocesses too.
QUICK = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__[:2] == (0, 10):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
del arrays._CPU_OPTIONS["xla_backend_optimization_level"]  # which would override that
gc.set_threshold(1_000_000)  # tracing makes many objects that last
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
def optimised(monkeypatch):
    """XLA's usual optimisations, for a test that runs for longer than it compiles."""
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def town():
    from tests.reference import Town

    return Town()


@pytest.fixture(scope="session")
def crimes(town):
    from tests.reference import Crimes

    return Crimes(town)


@pytest.fixture
def compilations():
    """A list that gains the name of every program that XLA compiles during the test."""
    seen = []

    def listen(event, _seconds, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
