"""Run the named benchmarks, or the usual ones, and print one Markdown table."""

import importlib
import os
import platform
import sys
import time
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.harness import Row, Skipped

ON_REQUEST = ("alerts", "event_types", "incomplete", "late_reports", "reading", "roads")
"""These run only when they are named. They reproduce figures in the docs."""


def available() -> list[str]:
    """The modules here that define `run`."""
    modules = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    return [path.stem for path in modules if "\ndef run(" in path.read_text(encoding="utf-8")]


def describe_machine() -> str:
    """Hardware and versions."""
    import jax

    processor = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists() and "model name" in (text := cpuinfo.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t :")
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    memory = psutil.virtual_memory().total / 2**30
    packages = ("motac-jax", "jax", "jaxopt", "numpy", "scipy", "polars")
    return (
        f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB; JAX on {devices}\n"
        f"Python {platform.python_version()}, " + ", ".join(f"{p} {version(p)}" for p in packages)
    )


def line(row: Row) -> str:
    """A row of the table."""
    bounds = [("≥", row.at_least), ("≤", row.at_most)]
    target = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
    target += " MISSED" if row.missed else ""
    return f"| {row.work} | {row.value:.5g} {row.unit} | {target} | {row.detail} |"


def main(names: list[str]) -> int:
    """Exit with 1 if a target was missed."""
    if unknown := set(names) - set(available()):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(available())}")
    # Benchmarks that need a cold start share the GPU with this process.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(describe_machine(), "\n\n| Work | Figure | Target | Measured |\n|---|---|---|---|")
    missed, minutes = False, {}
    for name in names or [name for name in available() if name not in ON_REQUEST]:
        start = time.perf_counter()
        try:
            rows = importlib.import_module(f"benchmarks.{name}").run()
        except Skipped as reason:
            print(f"| {name} | skipped | | {reason} |", flush=True)
            continue
        minutes[name] = (time.perf_counter() - start) / 60
        print(*map(line, rows), sep="\n")
        print(f"| *{name}.py took* | {minutes[name]:.1f} minutes | | |", flush=True)
        missed |= any(row.missed for row in rows)
    print(f"\n{sum(minutes.values()):.1f} minutes in all")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
