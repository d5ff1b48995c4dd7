"""Do the learnt shares match the truth, and do the intervals of the final counts hold?

Each synthetic record is 200 days of events in five places, exported on a random weekday.
"""

import warnings

import jax
import numpy as np
import polars as pl

import motac_jax as mj
from benchmarks.harness import Row, data_file

_DAYS, _RECORDS, _LAST = 200, 100, 5
_CASES = {
    "steady": {},
    "rising 3% a day": {"growth": 0.03},
    "falling 3% a day": {"growth": -0.03, "level": 15},
    "3 events a day": {"level": 3},
    "no reports at weekends": {"weekends": True},
    "delays that vary by day": {"spread": 0.3},
}


def record(
    seed: int, level: float = 60, growth: float = 0, weekends: bool = False, spread: float = 0
) -> pl.DataFrame:
    """Events with geometric delays of two days on average. The `growth` is of the last 40 days."""
    rng = np.random.default_rng(seed)
    rates = level * np.exp(growth * (np.arange(_DAYS) - _DAYS + 1).clip(-40))
    day = np.arange(_DAYS).repeat(rng.poisson(rates * rng.gamma(100, 0.01, _DAYS)))
    mean = 2 * rng.lognormal(-(spread**2) / 2, spread, _DAYS)
    date = np.datetime64("2024-01-01") + (day + rng.integers(7)).astype("m8[D]")
    reported = date + (rng.geometric(1 / (1 + mean[day])) - 1).astype("m8[D]")
    reported = np.busday_offset(reported, 0, roll="forward") if weekends else reported
    area = rng.choice(list("ABCDE"), len(day))
    return pl.DataFrame({"date": date, "date_reported": reported, "area": area})


def counted(table: pl.DataFrame, **options: str) -> mj.Counts:
    """The counts of a table of named places."""
    with warnings.catch_warnings(action="ignore", category=mj.DataWarning):
        events = mj.read_events(table, **options)
        return mj.bin_events(events, mj.Substrate.from_names(events.area))


def _judged(nowcast: pl.DataFrame, final: pl.DataFrame) -> pl.DataFrame:
    final = final.with_columns(pl.col("time").cast(pl.Datetime("us")))
    both = nowcast.join(final, on=[c for c in final.columns if c != "final"], how="left")
    return both.fill_null(0).with_columns(held=pl.col("final").is_between("lower", "upper"))


def _synthetic(name: str) -> Row:
    found = []
    for seed in range(_RECORDS):
        table = record(seed, **_CASES[name])
        known = table.filter(pl.col("date_reported") <= pl.col("date").max())
        final = table.group_by(time="date").len("final")
        found.append(_judged(mj.nowcast(counted(known, area="area")).tail(_LAST), final))
    rows = pl.concat(found)
    so_far, estimate, final = rows.select("reported", "estimate", "final").sum().row(0)
    detail = (
        f"reported {so_far / final:.2f} and estimated {estimate / final:.2f} of the final count"
    )
    # An interval of a few whole numbers cannot hold just 90%.
    most = 0.95 if rows["final"].mean() > 10 else None
    return Row(f"Synthetic, {name}", rows["held"].mean(), "held", 0.85, most, detail)


def _forecasts() -> list[Row]:
    """The default model, fitted to each version of a record: its next week's expected total."""
    found = []
    for seed, name in enumerate(list(_CASES)[:3] * 2):
        table = record(seed, **_CASES[name])
        known = table.filter(pl.col("date_reported") <= pl.col("date").max())
        ignored = {"reported": "none", "area": "area"}
        versions = counted(table, **ignored), counted(known, area="area"), counted(known, **ignored)
        fits = ((mj.HawkesForecaster(n_paths=20).fit(each), each) for each in versions)
        found.append([f.forecast(y, 7, key=jax.random.key(0)).mean.sum() for f, y in fits])
    ratios = (np.array(found)[:, 1:] / np.array(found)[:, :1]).T
    return [
        Row(f"Forecast {name}", x.mean(), "× complete", detail=f"{x.min():.2f} to {x.max():.2f}")
        for name, x in zip(("with report dates", "without them"), ratios, strict=True)
    ]


def _flusight() -> list[Row]:
    """From each version with five before it and four after; the last version is taken as final."""
    table = pl.read_csv(
        data_file("flusight/admissions_as_known.csv.gz"),
        schema_overrides={"location": pl.String, "as_of": pl.Date, "date": pl.Date},
    )
    versions = table["as_of"].unique().sort()
    last = table.filter(as_of=versions[-1]).select(time="date", place="location", final="value")
    whole, places = [], []
    for version in versions[5:-4]:
        known = table.filter(pl.col("as_of") <= version)
        counts = counted(known, area="location", count="value", reported="as_of")
        totals = last.group_by("time").agg(pl.sum("final"))
        whole.append(_judged(mj.nowcast(counts).tail(1), totals))
        places.append(_judged(mj.nowcast(counts, "place").tail(counts.n_cells), last))
    whole, places = pl.concat(whole), pl.concat(places)
    share, learnt = whole["reported"] / whole["final"], whole["completeness"].min()
    spread = f"from {share.min():.3f} to {share.max():.3f}; the least learnt share is {learnt:.3f}"
    return [
        Row("FluSight: the last week as first reported", share.mean(), "of final", detail=spread),
        *(
            Row(f"FluSight: {name}", rows["held"].mean(), "held", detail=f"of {len(rows):,}")
            for name, rows in (("the last week's total", whole), ("each place's last week", places))
        ),
    ]


def run() -> list[Row]:
    """The 90% intervals of the last five days, and of FluSight's last week."""
    return [*map(_synthetic, _CASES), *_forecasts(), *_flusight()]
