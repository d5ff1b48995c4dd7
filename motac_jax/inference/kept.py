"""The set-up of the latest fit, kept because its standard errors are often asked for next."""

import weakref
from typing import Any, ClassVar

from motac_jax.inference.problem import Problem


class KeptProblem:
    """Holds a problem until it is taken, or another is kept. A copy or a pickle holds nothing."""

    _latest: ClassVar["weakref.WeakSet[KeptProblem]"] = weakref.WeakSet()

    def __init__(self, problem: Problem | None = None) -> None:
        self._problem = problem
        if problem is not None:
            for earlier in list(self._latest):
                earlier.take()
            self._latest.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptProblem, ()

    def take(self) -> Problem | None:
        """The problem, if it is still here."""
        problem, self._problem = self._problem, None
        self._latest.discard(self)
        return problem
