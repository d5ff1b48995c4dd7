"""What a fit found, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from motac_jax.data.counts import seen_in
from motac_jax.data.late_starts import before_first_reports
from motac_jax.hawkes.cross import alpha_of
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.kernels import host_weights
from motac_jax.hawkes.reach import reach_of
from motac_jax.inference.parameters.selection import LARGEST_BOUND
from motac_jax.inference.results.calendar import calendar_findings
from motac_jax.inference.results.growth import growth_findings
from motac_jax.inference.results.record import FitRecord
from motac_jax.probability.shocks import acting
from motac_jax.substrate.substrate import has_no_geography, noun_of
from motac_jax.substrate.units import BORDERS, UNITS
from motac_jax.substrate.values import counted

_NEGLIGIBLE = 0.01  # neighbours' share of the excitation below which only the own cell counts
_STEPS_AHEAD = 10
_LINGERING = 0.1  # the last lag weight over the first, above which an effect has not faded


def half_distance_s(model: RoadHawkes) -> float | None:
    """The travel time beyond its peak at which W has halved, if it does so within reach."""
    far = reach_of(model.substrate).far
    seconds = np.r_[0, np.geomspace(1e-6 * far, far, 8000)]
    weights = host_weights(model.kernel, seconds)
    halved = (weights <= weights.max() / 2) & (np.arange(len(seconds)) > weights.argmax())
    return float(seconds[halved.argmax()]) if halved.any() else None


def half_life_steps(model: RoadHawkes) -> int:
    """The steps within which half of an event's effect is spent."""
    spent = np.cumsum(np.asarray(model.lags))
    return int(np.argmax(spent >= spent[-1] / 2)) + 1


def describe(fit: FitRecord) -> tuple[str, ...]:
    """The findings, the most important first."""
    if not fit.data.totals.any():
        nothing = "There are no events in the scored steps, so there is nothing to estimate."
        return nothing, *fit.cautions
    stalled = ["The fit did not converge, so treat what follows with caution."] * (
        not fit.converged
    )
    return (
        *stalled,
        *fit.cautions,
        *_excitation(fit),
        *growth_findings(fit),
        *_drift(fit),
        *_shocks(fit),
        *_background(fit),
        *_cautions(fit),
        *fit.notes,
    )


def _own_cell_only(fit: FitRecord) -> bool:
    return fit.shares["neighbours"] < _NEGLIGIBLE * fit.shares["own_cell"]


def _excitation(fit: FitRecord) -> Iterator[str]:
    model, share, axis = fit.model, fit.shares, fit.data.counts.axis
    if not np.any(alpha_of(model)) and not fit.coordinates.fits("alpha"):
        yield "No excitation: α is held at 0, so every event is background."
        return
    if not np.any(alpha_of(model)):
        kernel = "the kernel (β) and " * (not has_no_geography(model.substrate))
        yield (
            "No excitation: α is at its boundary of 0, so every event is background, "
            f"and {kernel}the lags are not identified."
        )
        return
    if not share["own_cell"] + share["neighbours"]:
        yield "No scored step follows an event, so nothing can be learnt about excitation."
        return
    noun, alone = noun_of(model.substrate), has_no_geography(model.substrate)
    opening = f"Of the expected events, {share['background']:.1%} are background, "
    own = f"{share['own_cell']:.1%} follow events in the same {noun}"
    if alone:
        yield f"{opening}and {own}."
    else:
        yield f"{opening}{own}, and {share['neighbours']:.1%} follow events in neighbours."
    if fit.estimates["alpha"].low == 0 and not fit.data.n_others:
        yield "α is within noise of 0: these data do not show that events excite each other."
    if not alone:
        yield _reach(fit)
    steps = half_life_steps(model)
    duration = axis.in_words(steps) if axis else f"{steps} step{'s' * (steps > 1)}"
    yield f"Half-life: half of an event's effect is spent within {duration}."
    g = np.asarray(model.lags)
    lingers = fit.coordinates.fits("lags") and len(g) >= 7 and g[-1] > _LINGERING * g[0]
    if lingers and model.drift is not None:
        yield f"The effect has not faded after {len(g)} lags, so it is hard to tell from drift."
    elif lingers:
        yield (
            f"The effect has not faded after {len(g)} lags. That points to a drifting background "
            "rather than to events causing events; a backtest tells the two apart."
        )


def _reach(fit: FitRecord) -> str:
    substrate, noun = fit.model.substrate, noun_of(fit.model.substrate)
    if len(substrate.seconds) == substrate.n_cells:
        return f"No {noun} has a neighbour within the cutoff, so the kernel (β) is not identified."
    if _own_cell_only(fit):
        return (
            f"Only the own {noun} matters: the kernel vanishes before the nearest neighbour, "
            "so β is at its upper boundary in effect, and not identified."
        )
    if substrate.unit == BORDERS:
        own, across = host_weights(fit.model.kernel, np.arange(2.0))
        return f"Across one border, an event has {across / own:.1%} of its effect in its own area."
    if (half := half_distance_s(fit.model)) is None:
        return "Half-distance: the kernel does not halve within the cutoff; try a longer cutoff."
    far = UNITS[substrate.unit].of(float(f"{half:.3g}"))
    return f"Half-distance: the kernel falls to half its peak at {far} of travel."


def _drift(fit: FitRecord) -> Iterator[str]:
    if (drift := fit.background.drift) is not None:
        yield (
            f"Drift accounts for {drift.share:.1%} of the rate, and excitation for "
            f"{1 - fit.shares['background']:.1%}. Drift is the part of the background that stood "
            "off from its long-run rates; it is not contagion."
        )
        yield f"The background now stands at {drift.level:.2f} times its long-run level."
        outcome = "so forecasts do not compound"
        if round(drift.growth, 2) > 1:
            outcome = "so forecasts keep growing. Trust them only a few steps ahead"
        yield (
            f"The joint growth of drift and excitation is {drift.growth:.2f}: they pass on that "
            f"much of a lasting change in the counts, {outcome}."
        )


def _shocks(fit: FitRecord) -> Iterator[str]:
    if (shocks := acting(fit.model.shocks)) is not None:
        first, *_, last = np.sqrt(shocks.variance(_STEPS_AHEAD))
        later = f", and {last:.0%} at {_STEPS_AHEAD} steps ahead" * (
            f"{last:.0%}" != f"{first:.0%}"
        )
        yield (
            f"Places have busy and quiet times together, which moves a step's rate by about "
            f"{first:.0%}{later}. Intervals and standard errors allow for that."
        )
    elif fit.model.shocks is not None:
        yield "The totals show no shock that places share, so intervals are not widened for one."


def _background(fit: FitRecord) -> Iterator[str]:
    yield from calendar_findings(fit)
    for name, centre in fit.model.baseline.centres:
        yield f"{name} stays far from 0, so it was centred: μ is the background at {centre:.6g}."
    empty = int((fit.data.totals == 0).sum())
    if empty and fit.unshrunk:
        yield (
            f"{empty:,} of the cells had no event, so nothing supports a background above zero "
            "there; before forecasting, fit with shrink_mu=True."
        )


def _n_late(fit: FitRecord) -> int:
    return int(before_first_reports(fit.data.recorded.seen).any(1).sum())


def _cautions(fit: FitRecord) -> Iterator[str]:
    if fit.model.drift is not None and (late := _n_late(fit)):
        yield (
            f"For {counted(late, noun_of(fit.model.substrate))} that began to report late, the "
            "counts before that are estimated from the first reports, and are not scored."
        )
    if recording := fit.model.recording:
        yield f"As given, {recording}. The estimates are of the true events."
    if fit.data.gaps is not None and (gaps := ~seen_in(fit.data.counts)).any():
        yield (
            f"{gaps.mean():.1%} of the counts were not recorded, or only in part, and enter the "
            "history as their expected values."
        )
    bounded, unknown = [], []
    # `_excitation` has already said why these have no standard error.
    explained: tuple[str, ...] = ()
    if _own_cell_only(fit) or has_no_geography(fit.model.substrate):
        explained += ("kernel",)
    explained += ("alpha",) * bool(fit.data.n_others)
    explained = explained if np.any(alpha_of(fit.model)) else ("alpha", "kernel", "lags")
    for name, full_name in fit.fitted_scalars.items():
        se, covariate = fit.estimates[name].se, fit.model.baseline.covariates.get(name)
        if np.isfinite(se) or full_name.startswith(explained):
            continue
        if name == "dispersion" and fit.estimates[name].value > 1e3:
            yield "The counts are not overdispersed: κ is at the Poisson limit."
        elif name == "alpha" and fit.branching_bound >= LARGEST_BOUND - 1e-9:
            yield "α is at the boundary that stability_mode='reject' sets; the data favour more."
        elif np.isnan(se):
            bounded.append(name)
        elif covariate is not None and covariate.shape[1] == 1:
            if fit.model.drift is None:
                yield f"{name} is not identified, as μ absorbs it; shrink μ, or hold it fixed."
            else:
                yield f"{name} is not identified, as each cell's own history absorbs it."
        else:
            unknown.append(name)
    if bounded:
        yield f"At a boundary of its range, so with no standard error: {', '.join(bounded)}."
    if unknown:
        yield f"These data do not identify {', '.join(unknown)}."
    if not fit.data.n_others:
        yield from stability(fit)


def stability(fit: Any) -> Iterator[str]:
    """For a fit whose branching bound is 1 or more, whether its spectral radius is too."""
    if fit.branching_bound >= 1 and fit.spectral_radius >= 1:
        yield "The model is explosive: its spectral radius is 1 or more, so forecasts keep growing."
    elif fit.branching_bound >= 1:
        yield "The branching bound is 1 or more, but the spectral radius shows a stable model."
