"""Working through counts one type at a time."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.support.errors import InputError, MotacError


def by_type(types: Sequence[str], y: Any) -> list[Any]:
    """The counts of each of `types`, from `Counts` that have them, a list or an array."""
    if isinstance(y, Counts):
        if set(y.types) != set(types):
            raise InputError(
                f"the model's types are {', '.join(types)}, but the counts have "
                f"{', '.join(y.types) or 'none'}; read the events with type= (--type)"
            )
        return [y.types[name] for name in types]
    are_counts = isinstance(y, list | tuple) and all(isinstance(each, Counts) for each in y)
    if not (are_counts or np.ndim(y) == 3) or len(y) != len(types):
        raise InputError(
            f"counts of {len(types)} types must be (types, cells, steps), but have shape "
            f"{np.shape(y)}; or pass Counts with types"
        )
    return list(y)


@contextmanager
def about_type(name: str) -> Iterator[None]:
    """Put the name of a type of event on the warnings and errors that arise."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except MotacError as error:
            raise type(error)(f"{name}: {error}") from error
    for warning in caught:
        warnings.warn(f"{name}: {warning.message}", warning.category, stacklevel=4)
