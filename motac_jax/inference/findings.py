"""What a fit found, in words."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from motac_jax.hawkes.kernels import weigh
from motac_jax.hawkes.layout import reach_of
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.problem import LARGEST_BOUND, Problem, sum_over_steps

if TYPE_CHECKING:
    from motac_jax.inference.result import FitResult

_NEGLIGIBLE = 0.01  # neighbours' share of the excitation below which only the own cell counts
_LINGERING = 0.1  # the last lag weight over the first, above which an effect has not faded
_DAYS = {"mon": "Mondays", "tue": "Tuesdays", "wed": "Wednesdays", "thu": "Thursdays"}
_DAYS |= {"fri": "Fridays", "sat": "Saturdays", "sun": "Sundays"}


def shares(model: RoadHawkes, problem: Problem) -> dict[str, float]:
    """How the expected events of the scored steps divide by cause."""
    scored, substrate, g = problem.scored, model.substrate, np.asarray(model.lags)
    factor = problem.design.factor(model.baseline.coefficients)
    # How much of an event's lag kernel falls on scored steps, by the step of the event.
    felt = np.correlate(np.pad(scored[1:], (0, len(g))).astype(float), g)
    history = np.einsum("kt,t->k", problem.counts.values, felt)
    excited = (
        model.alpha
        * np.asarray(weigh(model.kernel, substrate.seconds))
        * history[substrate.sources]
    )
    own = substrate.sources == substrate.receivers
    parts = {
        "background": model.mu @ sum_over_steps(factor, scored, substrate.n_cells),
        "own_cell": excited[own].sum(),
        "neighbours": excited[~own].sum(),
    }
    return {name: float(part / (sum(parts.values()) or 1)) for name, part in parts.items()}


def half_distance_s(model: RoadHawkes) -> float | None:
    """The travel time beyond its peak at which W has halved, if it does so within reach."""
    far = reach_of(model.substrate).far
    seconds = np.r_[0, np.geomspace(1e-6 * far, far, 8000)]
    weights = np.asarray(weigh(model.kernel, seconds))
    halved = (weights <= weights.max() / 2) & (np.arange(len(seconds)) > weights.argmax())
    return float(seconds[halved.argmax()]) if halved.any() else None


def half_life_steps(model: RoadHawkes) -> int:
    """The steps within which half of an event's effect is spent."""
    spent = np.cumsum(np.asarray(model.lags))
    return int(np.argmax(spent >= spent[-1] / 2)) + 1


def describe(result: "FitResult") -> tuple[str, ...]:
    """The findings, the most important first."""
    if not result._problem.totals.any():
        return ("There are no events in the scored steps, so there is nothing to estimate.",)
    stalled = ["The fit did not converge, so treat what follows with caution."] * (
        not result.converged
    )
    return (*stalled, *_excitation(result), *_background(result), *_cautions(result))


def _own_cell_only(result: "FitResult") -> bool:
    return result.shares["neighbours"] < _NEGLIGIBLE * result.shares["own_cell"]


def _excitation(result: "FitResult") -> Iterator[str]:
    model, share, axis = result.model, result.shares, result._problem.counts.axis
    if model.alpha == 0:
        yield (
            "No excitation: α is at its boundary of 0, so every event is background, "
            "and the kernel (β) and the lags are not identified."
        )
        return
    if not share["own_cell"] + share["neighbours"]:
        yield "No scored step follows an event, so nothing can be learnt about excitation."
        return
    yield (
        f"Of the expected events, {share['background']:.1%} are background, "
        f"{share['own_cell']:.1%} follow events in the same cell, "
        f"and {share['neighbours']:.1%} follow events in neighbours."
    )
    alpha = next(result.estimates[n] for n, s in result._scalars.items() if s.leaf == "alpha")
    if alpha.low == 0:
        yield "α is within noise of 0: these data do not show that events excite each other."
    if len(model.substrate.seconds) == model.substrate.n_cells:
        yield "No cell has a neighbour within the cutoff, so the kernel (β) is not identified."
    elif _own_cell_only(result):
        yield (
            "Only the own cell matters: the kernel vanishes before the nearest neighbour, "
            "so β is at its upper boundary in effect, and not identified."
        )
    elif (seconds := half_distance_s(model)) is None:
        yield "Half-distance: the kernel does not halve within the cutoff; try a longer cutoff."
    else:
        yield f"Half-distance: the kernel falls to half its peak at {seconds:.3g} s of travel."
    steps = half_life_steps(model)
    duration = axis.in_words(steps) if axis else f"{steps} step{'s' * (steps > 1)}"
    yield f"Half-life: half of an event's effect is spent within {duration}."
    g = np.asarray(model.lags)
    if result._problem.coordinates.fits("lags") and len(g) >= 7 and g[-1] > _LINGERING * g[0]:
        yield (
            f"The effect has not faded after {len(g)} lags. That points to a drifting background "
            "rather than to events causing events; a backtest tells the two apart."
        )


def _background(result: "FitResult") -> Iterator[str]:
    gamma = result.model.baseline.coefficients
    errors = [found.se for name, found in result.estimates.items() if name.startswith("weekday.")]
    if errors and max(errors) > 1:
        yield "Some weekdays have too few events, or none, for their effect to be known."
    elif errors and np.isfinite(errors).all():
        factors = np.exp([gamma.get(f"weekday.{day}", 0.0) for day in _DAYS])
        factors, days = factors / factors.mean(), list(_DAYS.values())
        yield (
            f"The background is highest on {days[factors.argmax()]} ({factors.max():.2f} times the "
            f"average) and lowest on {days[factors.argmin()]} ({factors.min():.2f})."
        )
    empty = int((result._problem.totals == 0).sum())
    if empty and result._problem.fit_mu and not result._problem.shrinks:
        yield (
            f"{empty:,} of the cells had no event, so nothing supports a background above zero "
            "there; before forecasting, fit with shrink_mu=True."
        )


def _cautions(result: "FitResult") -> Iterator[str]:
    bounded, unknown = [], []
    # `_excitation` has already said why these have no standard error.
    explained: tuple[str, ...] = ("kernel",) if _own_cell_only(result) else ()
    explained = ("alpha", "kernel", "lags") if result.model.alpha == 0 else explained
    for name, scalar in result._scalars.items():
        se, covariate = result.estimates[name].se, result.model.baseline.covariates.get(name)
        if scalar.coordinate is None or np.isfinite(se) or scalar.leaf.startswith(explained):
            continue
        if name == "dispersion" and result.parameters[name] > 1e3:
            yield "The counts are not overdispersed: κ is at the Poisson limit."
        elif name == "alpha" and result.branching_bound >= LARGEST_BOUND - 1e-9:
            yield "α is at the boundary that stability_mode='reject' sets; the data favour more."
        elif np.isnan(se):
            bounded.append(name)
        elif covariate is not None and covariate.shape[1] == 1:
            yield f"{name} is not identified, as μ absorbs it; shrink μ, or hold it fixed."
        else:
            unknown.append(name)
    if bounded:
        yield f"At a boundary of its range, so with no standard error: {', '.join(bounded)}."
    if unknown:
        yield f"These data do not identify {', '.join(unknown)}."
    if result.branching_bound >= 1 and result.spectral_radius >= 1:
        yield "The model is explosive: its spectral radius is 1 or more, so forecasts keep growing."
    elif result.branching_bound >= 1:
        yield "The branching bound is 1 or more, but the spectral radius shows a stable model."
