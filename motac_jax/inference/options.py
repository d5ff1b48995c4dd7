"""The options of a fit, checked once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import optax

from motac_jax.support.arrays import parameter, whole_number
from motac_jax.support.errors import InputError

CHOICES = {
    "stability_mode": ("off", "warn", "penalty", "reject"),
    "path": ("auto", "basis", "sparse", "tiles"),
    "precision": ("float64", "float32"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `fit`, which describes them."""

    burn_in: int = 0
    mu_ridge: float = 0.0
    mu_laplacian: float = 0.0
    stability_mode: str = "warn"
    shrink_mu: bool = False
    fixed: Collection[str] = ()
    free: Collection[str] = ()
    optimizer: optax.GradientTransformation | None = None
    optimizer_steps: int | None = None
    max_iterations: int = 500
    path: str = "auto"
    precision: str = "float64"
    devices: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} is one of {', '.join(choices)}, not {value!r}")
        for name in "mu_ridge", "mu_laplacian":
            parameter(name, getattr(self, name), sign="non-negative")
        for name in "burn_in", "max_iterations", "optimizer_steps":
            whole_number(name, getattr(self, name) or 0, least=0)
