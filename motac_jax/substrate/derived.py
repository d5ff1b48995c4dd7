"""Values that follow from a substrate alone, and are dear to work out."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _Derived(dict[Any, Any]):
    """One substrate's values, which a pickle or a copy of it leaves behind."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Derived, ()


def derived(function: Function) -> Function:
    """`functools.cached_property`, for a function of a substrate and some hashable arguments.

    A substrate is immutable, so the value cannot go stale, and it is freed with the substrate.
    """

    @functools.wraps(function)
    def cached(substrate: Any, *arguments: Any) -> Any:
        known, key = vars(substrate).setdefault("_derived", _Derived()), (function, *arguments)
        if key not in known:
            known[key] = function(substrate, *arguments)
        return known[key]

    return cast(Function, cached)
