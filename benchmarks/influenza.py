"""The influenza negative binomial fit with standard errors, against R's `surveillance::hhh4`."""

import shutil
import subprocess

import numpy as np

import motac_jax as mj
from benchmarks.harness import Row, Skipped, data_file, median_time

_HHH4 = """
suppressMessages(library(surveillance))
read <- function(i) as.matrix(read.csv(commandArgs(TRUE)[i], check.names = FALSE))
order <- read(2); rownames(order) <- colnames(order)
cases <- sts(read(1), neighbourhood = order)
control <- list(end = list(f = ~ -1 + fe(1, unitSpecific = TRUE)), family = "NegBin1",
  ne = list(f = ~1, weights = W_powerlaw(maxlag = 5, normalize = FALSE, from0 = TRUE)))
times <- replicate(3, system.time(fit <<- hhh4(cases, control))[["elapsed"]])
cat(median(times), sprintf("%.4f", fit$loglikelihood))
"""


def run() -> list[Row]:
    """Both warm, and both ending at the same likelihood."""
    files = [data_file(f"influenza/{name}.csv") for name in ("counts", "adjacency_order")]
    if not shutil.which("Rscript"):
        raise Skipped("R is not installed; Debian's package is r-cran-surveillance")
    ran = subprocess.run(["Rscript", "-", *files], input=_HHH4, capture_output=True, text=True)
    if ran.returncode:
        raise Skipped(f"hhh4 did not run: {' '.join(ran.stderr.split())[:200]}")
    theirs, log_likelihood = map(float, ran.stdout.split())
    y, order = (np.loadtxt(file, delimiter=",", skiprows=1) for file in files)
    substrate = mj.Substrate.from_travel_times(np.where(order <= 5, np.log1p(order), np.inf))

    def fit() -> tuple[float, dict[str, float]]:
        model = mj.RoadHawkes(substrate, lags=[1.0], family=mj.NegativeBinomial())
        result = mj.fit(model, y.T, burn_in=1, stability_mode="off")
        return result.log_likelihood, result.standard_errors

    np.testing.assert_allclose(fit()[0], log_likelihood, rtol=0, atol=0.01)
    ours = median_time(fit, 9)
    detail = f"{1e3 * ours:.0f} ms against {theirs:.2f} s"
    return [
        Row(
            "Influenza fit with standard errors, against hhh4",
            theirs / ours,
            "× faster",
            10,
            detail=detail,
        )
    ]
