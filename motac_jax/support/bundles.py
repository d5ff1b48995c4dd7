"""Pytrees that are cheap on the host."""

import dataclasses
from typing import dataclass_transform

import jax


@dataclass_transform(frozen_default=True, eq_default=False)
class Bundle:
    """A frozen dataclass of arrays that JAX can look into.

    An Equinox module builds another at each call of a method, which costs more than the arithmetic
    of what a backtest makes anew at every step.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
