"""The published test of Bracher and Held (2022): 157 weeks, refitted every week.

Their scores are from their own files. They are of the 12 districts jointly, which beyond one week
is a little kinder than scoring each alone, as here.
"""

import motac_jax as mj
from benchmarks.harness import Row, in_fresh_process
from benchmarks.panels import berlin

_BEST_HHH4 = {
    "norovirus": (2.3614, 2.3963, 2.4110, 2.4164),
    "rotavirus": (1.7653, 1.7854, 1.7932, 1.8096),
}
_AT_MOST = {
    "norovirus": (2.3776, 2.4756, 2.4763, 2.4767),
    "rotavirus": (1.7721, 1.8777, 1.8792, 1.8809),
}
"""At one week, just above our score without momentum. After that, their seasonal regression's."""


def of_disease(disease: str) -> list[Row]:
    """Mean log scores at each of 1 to 4 weeks ahead."""
    models = {"hawkes": mj.HawkesForecaster(n_paths=1000)}
    result = mj.backtest(berlin(disease), models, holdout=157, refit_every=1, horizon=4)
    scores = result.scores_by("horizon").filter(model="hawkes").sort("horizon")["log_score"]
    converged, rows = result.to_dict()["models"]["hawkes"]["converged"], []
    each = zip(scores, _AT_MOST[disease], _BEST_HHH4[disease], strict=True)
    for week, (score, most, best) in enumerate(each, 1):
        detail = f"the best hhh4 {best:.4f}; every fit converged: {converged}"
        rows.append(Row(f"Berlin {disease}, week {week}", score, "log score", None, most, detail))
    return rows


def run() -> list[Row]:
    """`HawkesForecaster`, with no option but the number of its paths."""
    return [row for disease in _AT_MOST for row in in_fresh_process(of_disease, disease)[0]]
