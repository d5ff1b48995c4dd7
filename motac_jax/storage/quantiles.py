"""The quantile levels of a table, and the names of their columns. Importing this loads no JAX."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

QUANTILES = (0.05, 0.5, 0.95)
HUB_QUANTILES = (0.01, 0.025, *(n / 20 for n in range(1, 20)), 0.975, 0.99)

_DECIMALS = 6


def quantile_columns(levels: Any) -> dict[str, float]:
    """Each level by its column's name, in rising order and once each.

    A name is "q" and the level's decimals, at least two: `q05`, `q50`, `q025`, `q975`.

    Args:
        levels: A number, several, or text with commas between them. They are rounded to six
            decimals, and must then lie strictly between 0 and 1.
    """
    if isinstance(levels, str):
        levels = levels.split(",")
    given = list(levels) if isinstance(levels, Iterable) else [levels]
    rounded = sorted(map(_checked, given or [""]))
    return {f"q{format(Decimal(str(q)), 'f')[2:]:0<2}": q for q in rounded}


def _checked(given: Any) -> float:
    try:
        level = round(float(given), _DECIMALS)
    except (TypeError, ValueError):
        level = 0
    if not 0 < level < 1:
        raise InputError(
            f"{option_name('quantiles')} takes levels strictly between 0 and 1, not "
            f"{str(given)!r}; for the median and an 80% interval, give 0.1,0.5,0.9"
        )
    return level
