"""What every benchmark shares: timing, memory, the result row, and where real data is."""

import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

ROUNDS = 3
"""The sides of a ratio take so many turns, so that the machine's slow spells meet them all."""

MANY_ROUNDS = 5
"""For work of about a second, which may fall wholly in a slow spell."""


class Skipped(Exception):
    """A benchmark cannot run here; the message says why."""


@dataclass(frozen=True)
class Row:
    """One figure, with the bound that it must keep and the raw measurements behind it."""

    work: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def missed(self) -> bool:
        """Whether the figure is on the wrong side of a bound."""
        return (self.at_least is not None and not self.value >= self.at_least) or (
            self.at_most is not None and not self.value <= self.at_most
        )


def timed(work: Callable[[], T]) -> tuple[float, T]:
    """Seconds for one call, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median seconds of `repeats` calls after one to warm up. JAX work must block."""
    work()
    return statistics.median(timed(work)[0] for _ in range(repeats))


def first_and_warm(*works: Callable[[int], float]) -> list[list[float]]:
    """The seconds that each work gives for seed 0, and their medians over later rounds."""
    first, *later = ([work(seed) for work in works] for seed in range(1 + ROUNDS))
    return [first, [statistics.median(each) for each in zip(*later, strict=True)]]


def in_fresh_process(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    """Call a module-level function in a new interpreter; return its result and peak GB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    result = function(*args)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would include the parent's peak
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def python_process(*arguments: Any, cache: Path | None = None) -> tuple[float, str]:
    """The seconds and output of a new interpreter, which keeps compiled programs in `cache`."""
    # An installed package has its bytecode.
    unset = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"
    env = {name: value for name, value in os.environ.items() if name not in unset}
    env |= {"XDG_CACHE_HOME": str(cache)} if cache else {}
    command, root = [sys.executable, *map(str, arguments)], Path(__file__).parents[1]
    return timed(lambda: subprocess.check_output(command, env=env, cwd=root, text=True))


def data_file(name: str) -> Path:
    """A file of real data under `MOTAC_JAX_DATA`."""
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("MOTAC_JAX_DATA", default)) / name
    if not path.exists():
        raise Skipped(f"{name} was not found; set MOTAC_JAX_DATA")
    return path
