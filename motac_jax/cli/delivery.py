"""Making the forecast that a command was asked for, and writing its files."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import motac_jax as mj
from motac_jax.cli.console import Output
from motac_jax.cli.forecast_summary import span_in_words, summarise, summarise_districts
from motac_jax.cli.loading import load_districts
from motac_jax.cli.nowcast import report_nowcast
from motac_jax.cli.options import Districting
from motac_jax.storage.formats import FORECAST_FORMATS, HUB_FORMATS, check_format, check_rows
from motac_jax.storage.quantiles import HUB_QUANTILES, QUANTILES, quantile_columns
from motac_jax.support.choices import Of, whole_number
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError
from motac_jax.support.files import atomic_path, check_output

_HORIZON = 7
_PAGES = (".html", ".htm")
_NOTHING_WRITTEN = "To keep it, add --out forecast.html, --out forecast.csv or --totals totals.csv."
_OF = {
    "recorded": "This forecast is of the events that will be recorded, given that {}. --of true "
    "forecasts the true ones.",
    "true": "This forecast is of true events, and any history beside it is scaled up to them, "
    "given that {}. --of recorded forecasts the records.",
}


@dataclass(frozen=True, kw_only=True)
class Order:
    """What forecast is wanted, and in which files. The fields are the options of `forecast`."""

    out: list[Path]
    totals: Path | None = None
    hubverse: Path | None = None
    target: str | None = None
    reference_date: str | None = None
    districting: Districting = field(default_factory=Districting)
    horizon: int | None = None
    quantiles: str | None = None
    of: Of = "recorded"
    covariates: Path | None = None
    road_credit: str | None = OSM_CREDIT
    paths: int = 200
    seed: int = 0

    def check(self, *inputs: Path | str | None) -> None:
        """Refuse, before any work, options that do not go together and files that would clash."""
        self._levels(QUANTILES)
        self._steps()
        taken: dict[Path, str] = {}
        for flag, paths, formats in (
            ("--out", self.out, (*_PAGES, *FORECAST_FORMATS, ".png")),
            ("--totals", [self.totals], FORECAST_FORMATS),
            ("--hubverse", [self.hubverse], HUB_FORMATS),
        ):
            for path in filter(None, paths):
                check_output(path, *inputs, self.covariates, self.districting.districts)
                check_format(path, formats)
                if (other := taken.setdefault(path.resolve(), flag)) != flag:
                    raise InputError(f"{other} and {flag} both name {path}; give each its own")
        if self.districting.districts and not (self.totals or self.hubverse):
            raise InputError(
                "--districts chooses the places of the totals; add --totals FILE or --hubverse FILE"
            )
        if (self.target, self.reference_date) != (None, None) and not self.hubverse:
            raise InputError(
                "--target and --reference-date describe a hub's file; add --hubverse FILE"
            )

    def deliver(
        self, forecaster: Any, past: "mj.Counts", output: Output, *, source: str, alerts: Any = None
    ) -> None:
        """Forecast, write the files and report. The page names its `source`, and shows `alerts`."""
        from motac_jax.hawkes.parts.recording import scaled_up

        districts = load_districts(self.districting, past.substrate)
        hub: Any = {"target": self.target, "reference_date": self.reference_date}
        hub["districts"] = districts
        self._check_tables(past, hub)
        ahead, description = self._forecast(forecaster, past, output), forecaster.describe()
        converged, cautions = description["converged"], description.get("cautions", [])
        for caution in cautions:
            warnings.warn(caution, mj.DataWarning, stacklevel=1)
        if converged is False:
            warnings.warn(
                "the fit behind this forecast did not converge", mj.ConvergenceWarning, stacklevel=1
            )
        output.values["of"], shown = self.of, past
        if recording := getattr(forecaster, "given_recording", None):
            output.say(about := _OF[self.of].format(recording))
            cautions = [*cautions, about.partition(" --of")[0]]
            shown = scaled_up(past, recording) if self.of == "true" else past
        levels, targets = self._levels(QUANTILES), list(dict.fromkeys(self.out))
        if self.hubverse:  # these two first, as some models have no quantiles or no totals
            hub["quantiles"] = self._levels(HUB_QUANTILES)
            mj.write_hubverse(ahead, past, self.hubverse, **hub)
        if self.totals:
            mj.write_totals(ahead, past, self.totals, quantiles=levels, districts=districts)
        for path in targets:
            if (suffix := path.suffix.lower()) in _PAGES:
                from motac_jax.report.forecast_page import write_forecast_page

                write_forecast_page(
                    ahead,
                    shown,
                    path,
                    source=source,
                    converged=converged,
                    cautions=cautions,
                    road_credit=self.road_credit,
                    quantiles=levels,
                    alerts=alerts,
                )
            elif suffix == ".png":
                draw(ahead, past, path, road_credit=self.road_credit)
            else:
                mj.write_forecast(ahead, past, path, quantiles=levels)
        report_nowcast(past, output)
        summarise(ahead, past, output)
        if districts:
            summarise_districts(ahead, past, districts, output)
        of_sums, of_hub = (str(path) if path else None for path in (self.totals, self.hubverse))
        files = [*map(str, targets), *filter(None, [of_sums, of_hub])]
        last = str(self.out[-1]) if self.out else of_sums or of_hub
        output.values |= {"converged": converged, "out": last}
        output.values |= {"totals": of_sums, "hubverse": of_hub, "files": files}
        output.say(f"Wrote {', '.join(files)}" if files else _NOTHING_WRITTEN)

    def _steps(self) -> int:
        return whole_number("horizon", _HORIZON if self.horizon is None else self.horizon)

    def _levels(self, usual: Any) -> list[float]:
        return list(quantile_columns(usual if self.quantiles is None else self.quantiles).values())

    def _check_tables(self, past: "mj.Counts", hub: dict[str, Any]) -> None:
        """Refuse a table that its format cannot hold, before the forecast is made."""
        from motac_jax.storage.hubverse import check_hubverse
        from motac_jax.storage.tables import n_forecast_rows
        from motac_jax.storage.totals import n_totals_rows

        sizes = past, len(past.types), self._steps()
        for path in self.out:
            check_rows(path, n_forecast_rows(*sizes))
        if self.totals:
            check_rows(self.totals, n_totals_rows(*sizes, hub["districts"]))
        if self.hubverse:
            check_hubverse(past, self.hubverse, **hub)

    def _forecast(self, forecaster: Any, past: "mj.Counts", output: Output) -> "mj.Forecast":
        import jax

        from motac_jax.models.by_type import with_n_paths

        forecaster = with_n_paths(forecaster, whole_number("--paths", self.paths))
        options: dict[str, Any] = {"key": jax.random.key(self.seed)}
        if self.of == "true" and getattr(forecaster, "given_recording", None) is None:
            raise InputError(
                "--of true needs to know what is missed; fit with --detection-probability"
            )
        if isinstance(forecaster, mj.HawkesForecaster):
            options["of"] = self.of
            axis = past.axis and past.axis.shifted(past.n_steps)
            if self.covariates:
                options["future"] = mj.read_covariates(
                    self.covariates, past.substrate, axis, steps=self._steps()
                )
        elif self.covariates:
            raise InputError("only the hawkes model takes covariates; leave --covariates out")
        try:
            return forecaster.forecast(past, self._steps(), **options)
        except mj.UnsupportedError:
            if self.horizon is not None:
                raise
            output.say("This model forecasts one step ahead only.")
            return forecaster.forecast(past, 1, **options)


def draw(
    ahead: "mj.Forecast",
    past: "mj.Counts",
    path: Path,
    *,
    road_credit: str | None,
    title: str = "Forecast",
    river: Any = None,
) -> None:
    """Save the forecast as a map, with the line `river` if there is one."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 6), layout="constrained")
    ax = mj.plot_risk_map(past.substrate, ahead, ax=figure.subplots(), road_credit=road_credit)
    ax.set_title(f"{title}: {span_in_words(ahead, past)}", loc="left")
    if river is not None:
        ax.plot(*river.T, color="#6db3e8", linewidth=8, zorder=1.5)  # under the bridges
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=120, bbox_inches="tight")
