"""What a fit of several types returns.

No parameter is shared between receiving types, so the likelihood is a sum of one for each, and
their separate fits are the joint one.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from motac_jax.data.counts import Counts, as_counts
from motac_jax.data.each_type import about_type, by_type
from motac_jax.hawkes.cross import alpha_of
from motac_jax.hawkes.model import RoadHawkes, recording_counts
from motac_jax.hawkes.multitype import (
    MultitypeHawkes,
    each_type,
    in_order,
    joined,
    separately,
)
from motac_jax.hawkes.parts.kernels import host_weights
from motac_jax.hawkes.parts.recording import Recording
from motac_jax.inference.parameters.coordinates import Coordinates
from motac_jax.inference.results import findings, summary
from motac_jax.inference.results.concerns import Concerns, instability
from motac_jax.inference.results.record import FitRecord
from motac_jax.inference.results.result import FitResult, record_of
from motac_jax.inference.results.summary import Section
from motac_jax.inference.results.uncertainty import Curvature, Estimate
from motac_jax.probability.shock_fit import correlated
from motac_jax.substrate.substrate import noun_of
from motac_jax.support.arrays import in_float64, with_fields
from motac_jax.support.printing import printable

Matrix = dict[str, dict[str, Estimate]]

_MEANING = "Events of each type that follow one event, with 95% intervals:"
_NO_LINK = "Allowing for the number of pairs, these data show no type leading to another."
_NOT_CAUSE = (
    "A type that leads to another comes before it, nearby, more often than chance. "
    "The two may still share a cause that the model does not know."
)


@dataclass(frozen=True, eq=False, repr=False)
class MultitypeResult:
    """A fitted `MultitypeHawkes` and what is known about it. Printing it gives a summary.

    Attributes:
        model: The fitted model.
        log_likelihood: Of all the types: complete, and without penalties.
        converged: Whether every type's fit did.
        branching_bound: Below 1, the model is certainly stable.
    """

    model: MultitypeHawkes
    log_likelihood: float
    converged: bool
    branching_bound: float
    _records: dict[str, FitRecord] = field(kw_only=True)

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return sum(record.aic for record in self._records.values())

    @functools.cached_property
    @in_float64
    def spectral_radius(self) -> float:
        """The model is stable exactly when this is below 1."""
        return self.model.spectral_radius()

    @functools.cached_property
    def alpha(self) -> Matrix:
        """`alpha[receiver][source]`, with 95% intervals. An entry at 0 has an upper limit."""
        return self._matrix(alpha_of)

    @functools.cached_property
    def offspring(self) -> Matrix:
        """`offspring[receiver][source]`: the events that directly follow one, on average.

        That is `α · Σ g · Σ_k W[j, k]`, averaged over the cells, with 95% intervals.
        """
        return self._matrix(_offspring)

    @property
    def estimates(self) -> Matrix:
        """Each type's own scalar parameters, as in `FitResult.estimates`."""
        return {name: record.estimates for name, record in self._records.items()}

    @functools.cached_property
    @in_float64
    def findings(self) -> tuple[str, ...]:
        """What leads to what, in plain sentences."""
        stalled = [name for name, record in self._records.items() if not record.converged]
        caution = [f"The fit of {', '.join(stalled)} did not converge."] * bool(stalled)
        links = list(self._links())
        lines = [*caution, *links, _NOT_CAUSE if links else _NO_LINK, *findings.stability(self)]
        return tuple(map(printable, lines))

    def summary(self) -> str:
        """The matrix, and each type's estimates and findings, as text."""
        return printable(summary.as_text(*self._sections()))

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        state = f"log_likelihood={self.log_likelihood:.2f}, converged={self.converged}"
        return printable(f"MultitypeResult(types={self.model.types}, {state})")

    def _repr_html_(self) -> str:
        return summary.as_html(*self._sections())

    @in_float64
    def _matrix(self, read: Callable[[RoadHawkes], np.ndarray]) -> Matrix:
        types, matrix = self.model.types, {}
        for m, (name, record) in enumerate(self._records.items()):
            curvature, models = record.uncertainty
            row = by_source(curvature, list(map(read, models)), m, record.coordinates)
            matrix[name] = dict(zip(types, row, strict=True))
        return matrix

    def _links(self) -> Iterator[str]:
        """The links between types that are significant after Bonferroni, strongest first."""
        types, found = self.model.types, []
        clear = special.ndtri(1 - 0.025 / (len(types) * (len(types) - 1)))
        for m, (receiver, record) in enumerate(self._records.items()):
            shares = in_order(record.excited.sum(1), m) / (sum(record.expected.values()) or 1)
            for (source, link), share in zip(self.offspring[receiver].items(), shares, strict=True):
                if source != receiver and link.value > clear * link.se:
                    found.append((share, source, receiver, link))
        for share, source, receiver, link in sorted(found, reverse=True):
            value, _, low, high = (f"{100 * x:.3g}" for x in link)
            yield (
                f"{source} leads to {receiver}: for every 100 events of {source}, {value} of "
                f"{receiver} follow ({low} to {high}), which is {share:.1%} of {receiver}."
            )

    @in_float64
    def _sections(self) -> list[Section]:
        every = [record.data for record in self._records.values()]
        heading = [
            f"Hawkes fit of {len(every)} types: {sum(x.totals.sum() for x in every):,} events, "
            f"{every[0].counts.n_cells:,} {noun_of(self.model.substrate)}s, "
            f"{every[0].scored.sum():,} scored steps",
            summary.state_of(self),
            *summary.quality(self),
            "",
            _MEANING,
        ]
        sections = [Section(heading, offspring_rows(self.offspring), self.findings)]
        for name, record in self._records.items():
            title = f"{name}: {record.data.totals.sum():,} events, {summary.family_name(record)}"
            rows = [row for row in summary.parameter_rows(record) if row[0] != "alpha"]
            sections.append(Section([title], rows, findings.describe(record)))
        return sections


def by_source(
    curvature: Curvature, values: Sequence[np.ndarray], m: int, coordinates: Coordinates
) -> list[Estimate]:
    """The estimates of a vector like type `m`'s α, in the order of the types.

    `values` has the vector at the optimum and at each nudged point.
    """
    columns = np.array(values).T
    return [
        curvature.from_zero(list(columns[n]), n)
        if coordinates.fits("alpha")
        else curvature.estimate(list(columns[n]), None, positive=True)
        for n in in_order(np.arange(len(columns)), m)
    ]


def _offspring(model: RoadHawkes) -> np.ndarray:
    reach = np.sum(host_weights(model.kernel, model.substrate.seconds)) / model.substrate.n_cells
    return alpha_of(model) * float(reach * np.sum(model.lags.weights))


def offspring_rows(offspring: Matrix) -> list[summary.Row]:
    """The matrix as text, with a row for each source."""

    def shown(link: Estimate) -> str:
        if math.isnan(link.high):
            return f"{link.value:.3f}"
        spread = f"{link.low:.3f} to {link.high:.3f}" if link.high < math.inf else "unknown"
        return f"{link.value:.3f} ({spread})"

    rows = [(source, *(shown(row[source]) for row in offspring.values())) for source in offspring]
    return [("after one", *offspring), *rows]


@in_float64
def fit_types(
    model: MultitypeHawkes,
    y: Any,
    fit: Callable[[RoadHawkes, Counts, FitRecord | None], FitRecord],
    *,
    observed: Any = None,
    recording: Recording | None = None,
    warm: MultitypeResult | None = None,
) -> MultitypeResult:
    """`fit` each type, given its model, its counts, and its record in the fit `warm`."""
    each = [as_counts(own, model.substrate, observed) for own in by_type(model.types, y)]
    model, records = each_type(model, lambda own: recording_counts(own, recording, each[0])), {}
    for m, (name, own) in enumerate(zip(model.types, separately(model, each), strict=True)):
        with about_type(name):
            records[name] = fit(*own, records_of(warm)[m] if warm else None)
    result = joint_result(records)
    for category, message in joint_concerns(result).items():
        warnings.warn(message, category, stacklevel=4)
    return result


def joint_result(records: dict[str, FitRecord]) -> MultitypeResult:
    """From each type's fit, by name."""
    records = records | _with_common_shocks(records)
    model, every = joined({name: own.model for name, own in records.items()}), [*records.values()]
    return MultitypeResult(
        model,
        sum(record.log_likelihood for record in every),
        all(record.converged for record in every),
        float(model.branching_bound()),
        _records=records,
    )


def joint_concerns(result: MultitypeResult) -> Concerns:
    """What to warn of that no one type's fit shows."""
    return instability(result, records_of(result)[0].options.stability_mode)


def _with_common_shocks(records: dict[str, FitRecord]) -> dict[str, FitRecord]:
    """The records that have shocks, with the correlation between those."""
    shocks = {k: x.model.shocks for k, x in records.items() if x.model.shocks is not None}
    totals = [own.totals for own in records.values() if own.totals is not None]
    found = zip(shocks, correlated(list(shocks.values()), totals) if shocks else (), strict=True)
    return {k: replace(records[k], model=with_fields(records[k].model, shocks=x)) for k, x in found}


def records_of(result: FitResult | MultitypeResult) -> list[FitRecord]:
    """Each type's record, which is not public."""
    if isinstance(result, FitResult):
        return [record_of(result)]
    return list(result._records.values())  # noqa: SLF001
