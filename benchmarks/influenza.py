"""The influenza negative binomial fit with standard errors, against R's `surveillance::hhh4`.

Run as a script with the two files, this is our side's whole process.
"""

import shutil
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import motac_jax as mj
from benchmarks.harness import ROUNDS, Row, Skipped, data_file, median_time, python_process, timed

_HHH4 = """
suppressMessages(library(surveillance))
read <- function(i) as.matrix(read.csv(commandArgs(TRUE)[i], check.names = FALSE))
order <- read(2); rownames(order) <- colnames(order)
cases <- sts(read(1), neighbourhood = order)
control <- list(end = list(f = ~ -1 + fe(1, unitSpecific = TRUE)), family = "NegBin1",
  ne = list(f = ~1, weights = W_powerlaw(maxlag = 5, normalize = FALSE, from0 = TRUE)))
seconds <- system.time(fit <- hhh4(cases, control))[["elapsed"]]
cat(seconds, sprintf("%.4f", fit$loglikelihood))
"""


def _hhh4(files: Sequence[Path]) -> list[float]:
    """The seconds of its fit alone, and its likelihood."""
    ran = subprocess.run(["Rscript", "-", *files], input=_HHH4, capture_output=True, text=True)
    if ran.returncode:
        raise Skipped(f"hhh4 did not run: {' '.join(ran.stderr.split())[:200]}")
    return [float(number) for number in ran.stdout.split()]


def _fitter(files: Sequence[Path | str]) -> Callable[[], tuple[float, dict[str, float]]]:
    y, order = (np.loadtxt(file, delimiter=",", skiprows=1) for file in files)
    substrate = mj.Substrate.from_travel_times(np.where(order <= 5, np.log1p(order), np.inf))

    def fit() -> tuple[float, dict[str, float]]:
        model = mj.RoadHawkes(substrate, lags=[1.0], family=mj.NegativeBinomial())
        result = mj.fit(model, y.T, burn_in=1, stability_mode="off")
        return result.log_likelihood, result.standard_errors

    return fit


def run() -> list[Row]:
    """As whole processes in turn, and warm. Both end at the same likelihood."""
    files = [data_file(f"influenza/{name}.csv").resolve() for name in ("counts", "adjacency_order")]
    if not shutil.which("Rscript"):
        raise Skipped("R is not installed; Debian's package is r-cran-surveillance")
    times = []
    for _ in range(ROUNDS):
        their_process, (their_fit, log_likelihood) = timed(partial(_hhh4, files))
        our_process, printed = python_process("-m", "benchmarks.influenza", *files)
        np.testing.assert_allclose(float(printed), log_likelihood, rtol=0, atol=0.01)
        times.append((our_process, their_process, their_fit))
    our_process, their_process, their_fit = map(statistics.median, zip(*times, strict=True))
    our_fit = median_time(_fitter(files), 9)
    return [
        Row(
            "Influenza fit with standard errors, as a whole process",
            our_process / their_process,
            "× hhh4's time",
            at_most=1,
            detail=f"{our_process:.1f} s against {their_process:.1f} s",
        ),
        Row(
            "The same fit alone, warm, against hhh4",
            their_fit / our_fit,
            "× faster",
            10,
            detail=f"{1e3 * our_fit:.0f} ms against {their_fit:.2f} s",
        ),
    ]


if __name__ == "__main__":
    print(_fitter(sys.argv[1:])()[0])
