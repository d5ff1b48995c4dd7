"""The options of a fit, checked once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_args

from motac_jax.support.arrays import parameter
from motac_jax.support.choices import (
    Neighbourhood,
    PathName,
    Precision,
    StabilityMode,
    whole_number,
)
from motac_jax.support.errors import InputError

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `motac_jax.fit`, checked. Its docstring gives their meanings."""

    burn_in: int = 0
    mu_ridge: float = 0.0
    mu_laplacian: float = 0.0
    stability_mode: StabilityMode = "warn"
    shrink_mu: bool = False
    fixed: Collection[str] = ()
    free: Collection[str] = ()
    optimizer: "optax.GradientTransformation | None" = None
    optimizer_steps: int | None = None
    max_iterations: int = 500
    path: PathName = "auto"
    precision: Precision = "float64"
    devices: Sequence[Any] | None = None
    mu_neighbours: Neighbourhood = "sides"

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Options":
        """From a user's keywords, which may hold one that does not exist."""
        if unknown := set(keywords) - set(cls.__annotations__):
            raise InputError(f"fit has no option {min(unknown)!r}; see help(motac_jax.fit)")
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name in "fixed", "free":  # a fit keeps its options, and the user's list may change
            if not isinstance(names := getattr(self, name), str):
                object.__setattr__(self, name, tuple(names))
        for name in "stability_mode", "path", "precision", "mu_neighbours":
            choices = get_args(Options.__annotations__[name])
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} is one of {', '.join(choices)}, not {value!r}")
        for name in "mu_ridge", "mu_laplacian":
            parameter(name, getattr(self, name), sign="non-negative")
        for name in "burn_in", "max_iterations", "optimizer_steps":
            whole_number(name, getattr(self, name) or 0, least=0)
