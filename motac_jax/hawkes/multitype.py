"""`MultitypeHawkes`: several types of event that excite each other."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator

from motac_jax.data.counts import Counts, as_counts
from motac_jax.data.each_type import by_type
from motac_jax.hawkes.cross import AmongOthers, Cross, alpha_of, others_of
from motac_jax.hawkes.drift.terms import BORROWED
from motac_jax.hawkes.forecast.horizon import sampled
from motac_jax.hawkes.model import (
    RoadHawkes,
    Simulation,
    checked,
    dated_counts,
    intensity_of,
    log_likelihood_of,
    observed_imperfectly,
    recorded_for,
    simulated,
)
from motac_jax.hawkes.parts.recording import Recording
from motac_jax.hawkes.recorded import Recorded
from motac_jax.hawkes.stability import host_matrix, largest_eigenvalue
from motac_jax.probability.forecast import Forecast, total_of
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, namespace, parameter, recast, with_fields
from motac_jax.support.errors import InputError
from motac_jax.support.products import largest


class MultitypeHawkes(eqx.Module):
    """Types of event, each with a model of its own, and a matrix by which they excite each other.

        λ_m[j,t] = background_m[j,t] + Σ_n α[m,n] · Σ_k W_m(d[j,k]) · Σ_l g_m[l] · y_n[k,t-l]

    Its methods are those of `RoadHawkes`. They take `Counts` with these types, or an array
    `(types, cells, steps)`, and give arrays of that shape.

    Args:
        models: Each type's model by name, all on one substrate. One may serve several types.
        alpha: `α[m, n]`, from source type `n` to receiving type `m`. It takes the place of each
            model's own α, which by default make up its diagonal.

    Attributes:
        types: The names, in the order of every axis of types.
    """

    types: tuple[str, ...] = eqx.field(static=True)
    _models: tuple[RoadHawkes, ...] = eqx.field(metadata={"saved_as": "models"})
    alpha: Array
    _borrowed: Array = eqx.field(metadata={"saved_as": "borrowed"})

    __hash__ = object.__hash__  # for `jax.jit(model.log_likelihood)`

    def __init__(self, models: Mapping[str, RoadHawkes], alpha: Any = None) -> None:
        is_named = isinstance(models, Mapping) and all(isinstance(name, str) for name in models)
        if not is_named or len(models) < 2:
            raise InputError(
                'models maps two or more names to models, as {"theft": model, "assault": model}; '
                "for one type use the RoadHawkes itself"
            )
        self.types, own = tuple(models), [checked(model) for model in models.values()]
        if alpha is None:
            xp = namespace([model.alpha for model in own])
            alpha = xp.diag(xp.stack([model.alpha for model in own]))
        self.alpha = _checked_alpha(alpha, own)
        self._models = tuple(with_fields(x, alpha=self.alpha[m, m, ...]) for m, x in enumerate(own))
        self._borrowed = np.zeros((len(own), (len(own) - 1) * len(BORROWED)))

    @property
    def models(self) -> dict[str, RoadHawkes]:
        """Each type's own model, by name. Used alone, it lacks the other types' excitation."""
        return dict(zip(self.types, self._models, strict=True))

    @property
    def substrate(self) -> Substrate:
        """The cells and travel times of every type."""
        return self._models[0].substrate

    def what_if(self, *, travel_times: Any = None, background: Any = None) -> "MultitypeHawkes":
        """The model with these changes to every type, from a forecast's origin on."""
        return each_type(
            self, lambda x: x.what_if(travel_times=travel_times, background=background)
        )

    def intensity(self, y: Any, *, observed: Any = None) -> jax.Array:
        """λ. Where counts were not `observed`, other types see the cell's mean so far."""
        return jnp.stack([intensity_of(*own) for own in with_types(self, y, observed)])

    def log_likelihood(self, y: Any, *, burn_in: int = 0, observed: Any = None) -> jax.Array:
        """The complete log-likelihood of all the types."""
        every = with_types(self, y, observed)
        return jnp.stack([log_likelihood_of(m, y, y.scored(burn_in)) for m, y in every]).sum()

    def branching_bound(self) -> jax.Array:
        """The largest eigenvalue of `α[m, n] · Σ g_m · max_j Σ_k W_m[j, k]`. Below 1 is stable."""
        rows = [in_order(member.branching_bound(), m) for m, member in enumerate(members_of(self))]
        return largest(jnp.abs(jnp.linalg.eigvals(jnp.stack(rows))))

    def spectral_radius(self) -> float:
        """At most the bound. The process is stable exactly when it is below 1. It runs in SciPy."""
        members, alpha = members_of(self), np.asarray(self.alpha, np.float64)
        spreads = [
            float(np.sum(own.lags.weights)) * host_matrix(own.kernel, own.substrate)
            for own in members
        ]

        def offspring(events: np.ndarray) -> np.ndarray:
            parents = alpha @ events.reshape(len(members), -1)
            return np.hstack([w @ own for w, own in zip(spreads, parents, strict=True)])

        size = len(members) * self.substrate.n_cells
        return largest_eigenvalue(LinearOperator((size, size), offspring, dtype=np.float64))

    def simulate(self, steps: int, *, key: jax.Array) -> jax.Array:
        """Counts, starting from no history."""
        return jnp.stack(simulated(self, members_of(self), steps, key))

    def simulate_observed(self, steps: int, *, key: jax.Array, **noise: Any) -> Simulation:
        """Simulate, then record imperfectly."""
        recording = Recording(**noise) if noise else self._models[0].recording
        return observed_imperfectly(self, steps, key, recording)

    def forecast(
        self,
        y: Any,
        horizon: int,
        *,
        key: jax.Array,
        n_paths: int = 200,
        future: Mapping[str, Any] | None = None,
        observed: Any = None,
        of: str = "recorded",
    ) -> Forecast:
        """The distribution of all types' total in the next steps, with each type's in `types`.

        The arguments are those of `forecast_probabilistic_horizon`.
        """
        found = sampled(self, with_types(self, y, observed), horizon, key, n_paths, future, of)
        return together(self, found)


class Member(RoadHawkes):
    """One type's model, with its excitation by the others. Its counts must include theirs."""

    cross: Cross = eqx.field(kw_only=True)

    __hash__ = object.__hash__


def _checked_alpha(alpha: Any, models: Sequence[RoadHawkes]) -> Array:
    alpha, size = parameter("alpha", alpha, sign="non-negative", scalar=False), len(models)
    if alpha.shape != (size, size):
        raise InputError(
            f"alpha has shape {alpha.shape} but there are {size} types; give a row for each "
            "receiving type and a column for each source"
        )
    if any(model.substrate != models[0].substrate for model in models):
        raise InputError("the types' models have different substrates; build them all on one")
    return alpha


def in_order(own_first: Array, m: int) -> Array:
    """Type `m`'s vector, which has its own entry first, rearranged into the order of the types."""
    return own_first[np.r_[1 : m + 1, 0, m + 1 : len(own_first)]]


def members_of(model: MultitypeHawkes, events: Sequence[float] | None = None) -> list[Member]:
    """Each type's model, checked. For a fit, give each type's number of `events`."""
    own = [checked(each) for each in model.models.values()]
    alpha, members = _checked_alpha(model.alpha, own), []
    totals = np.ones(len(own)) if events is None else np.add(events, 1.0)
    for m, each in enumerate(own):
        others = np.delete(np.arange(len(own)), m)
        sizes = totals[others] / totals[m]
        cross = Cross(alpha[m, others] * sizes, sizes, model._borrowed[m])  # noqa: SLF001
        members.append(recast(Member, each, alpha=alpha[m, m, ...], cross=cross))
    return members


def checked_members(model: RoadHawkes | MultitypeHawkes) -> Sequence[RoadHawkes]:
    """`members_of` a model of several types, or the one model itself, checked."""
    return members_of(model) if isinstance(model, MultitypeHawkes) else [checked(model)]


def joined(members: Mapping[str, Any]) -> MultitypeHawkes:
    """One `MultitypeHawkes` from each type's `Member`, by name."""
    alpha = [in_order(alpha_of(own), m) for m, own in enumerate(members.values())]
    model = MultitypeHawkes({name: recast(RoadHawkes, own) for name, own in members.items()}, alpha)
    return with_fields(model, _borrowed=np.stack([own.cross.borrowed for own in members.values()]))


def check_shapes(model: MultitypeHawkes) -> None:
    """Refuse a model, as read from a file, whose α and weights do not match its types."""
    made = MultitypeHawkes(model.models, model.alpha)
    borrowed = parameter("borrowed", model._borrowed, sign="non-negative", scalar=False)  # noqa: SLF001
    if made.types != model.types or made._borrowed.shape != borrowed.shape:  # noqa: SLF001
        raise InputError("its types and their weights do not match")


def models_of(model: RoadHawkes | MultitypeHawkes) -> list[RoadHawkes]:
    """Each type's own model."""
    return list(model.models.values()) if isinstance(model, MultitypeHawkes) else [model]


def with_models(model: Any, models: Iterable[RoadHawkes]) -> Any:
    """`model` with each type's own model replaced; for one type, the replacement itself."""
    if isinstance(model, MultitypeHawkes):
        return with_fields(model, _models=tuple(models))
    return next(iter(models))


def together(model: RoadHawkes | MultitypeHawkes, each: Sequence[Forecast]) -> Forecast:
    """The model's whole forecast, from that of `each` of its types."""
    if isinstance(model, RoadHawkes):
        return each[0]
    shocks = [own.shocks for own in models_of(model)]
    return total_of(dict(zip(model.types, each, strict=True)), shocks)


def each_type(model: Any, change: Callable[[RoadHawkes], RoadHawkes]) -> Any:
    """A model of one type or of several, with `change` made to each."""
    return with_models(model, map(change, models_of(model)))


def counts_for(model: RoadHawkes | MultitypeHawkes, y: Any) -> Counts:
    """`y` as checked `Counts`, with the model's types if it has any."""
    if isinstance(model, MultitypeHawkes):
        own = [as_counts(each, model.substrate) for each in by_type(model.types, y)]
        if not isinstance(y, Counts):
            return Counts.of_types(dict(zip(model.types, own, strict=True)))
    return as_counts(y, model.substrate)


def with_types(
    model: RoadHawkes | MultitypeHawkes, y: Any, observed: Any = None
) -> list[tuple[RoadHawkes, Recorded]]:
    """Each type's model, and its counts checked."""
    if isinstance(model, RoadHawkes):
        return [(model, dated_counts(model, y, observed))]
    members, every = members_of(model), by_type(model.types, y)
    own = [dated_counts(*pair, observed) for pair in zip(members, every, strict=True)]
    seen = [counts.with_running_means() for counts in own]
    return [(members[m], with_fields(y, others=others_of(seen, m))) for m, y in enumerate(own)]


def among_others(model: MultitypeHawkes, own: Sequence[Counts]) -> dict[str, AmongOthers]:
    """Each type's counts, holding the other types' too, with running means in their gaps."""
    pairs = zip(models_of(model), own, strict=True)
    seen = [recorded_for(each, counts).with_running_means() for each, counts in pairs]
    found = (recast(AmongOthers, counts, others=others_of(seen, m)) for m, counts in enumerate(own))
    return dict(zip(model.types, found, strict=True))


def separately(
    model: RoadHawkes | MultitypeHawkes, own: Sequence[Counts]
) -> list[tuple[RoadHawkes, Counts]]:
    """Each type's model and counts, as its own fit takes them, from each type's `own` counts."""
    if isinstance(model, RoadHawkes):
        return [(model, own[0])]
    counts = among_others(model, own).values()
    return list(zip(members_of(model, [each.n_events for each in counts]), counts, strict=True))
