"""The published test of Bracher and Held (2022): 157 weeks, one ahead, refitted every week."""

import motac_jax as mj
from benchmarks.harness import Row
from benchmarks.panels import berlin

_HHH4 = {"norovirus": (2.3779, 2.3614), "rotavirus": (1.7874, 1.7653)}  # one lag; their best


def run() -> list[Row]:
    """`HawkesForecaster()` with no options."""
    rows = []
    for disease, (one_lag, best) in _HHH4.items():
        models = {"hawkes": mj.HawkesForecaster()}
        result = mj.backtest(berlin(disease), models, holdout=157, refit_every=1)
        score = result.scores.filter(model="hawkes")["log_score"].item()
        converged = result.to_dict()["models"]["hawkes"]["converged"]
        detail = f"the best published is {best}; every fit converged: {converged}"
        rows.append(Row(f"Berlin {disease}", score, "log score", None, one_lag, detail))
    return rows
