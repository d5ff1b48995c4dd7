"""How a fit searches, and when it counts as converged."""

from dataclasses import dataclass

import numpy as np
import optax

from motac_jax.inference.coordinates import Coordinates
from motac_jax.inference.options import Options
from motac_jax.inference.solver import Memory, Search

# Gradients are judged per √events, which makes them roughly a distance in standard errors.
_CONVERGED = 1e-3
_AIM = 1e-5
_UNSETTLED_NATS = 1e-4
_MANY_PARAMETERS = 12
_ADAM = optax.adam(0.05)
_ADAM_STEPS = 40


def tolerance(n_events: float) -> float:
    """The largest projected gradient of a converged fit."""
    return _CONVERGED * np.sqrt(max(n_events, 1))


def is_settled(error: float, unsettled: float, n_events: float) -> bool:
    """Whether a projected gradient and the inner solve's last gain are those of an optimum."""
    return bool(error <= tolerance(n_events) and unsettled <= _UNSETTLED_NATS)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The stages of one fit's search."""

    options: Options
    coordinates: Coordinates
    n_events: int

    @property
    def _is_network(self) -> bool:
        return sum(name.startswith("kernel") for name in self.coordinates.names) >= _MANY_PARAMETERS

    @property
    def first_stage(self) -> tuple[optax.GradientTransformation | None, int]:
        """The optax optimiser to run before L-BFGS-B, if any, and its number of steps."""
        optimizer, steps = self.options.optimizer, self.options.optimizer_steps
        if optimizer is None and (steps or self._is_network):
            optimizer = _ADAM
        steps = _ADAM_STEPS if steps is None else steps
        return optimizer if steps and self.coordinates.layout else None, steps

    def search(self, scale: np.ndarray | None = None, *, memory: Memory | None = None) -> Search:
        """The solver's settings. It aims well inside the tolerance, where that is cheap.

        With no `scale`, it only evaluates its start.
        """
        narrow = self.options.precision == "float32"
        aim = 1e-4 if narrow else _AIM
        if self._is_network or memory is not None:
            aim = 0.5 * _CONVERGED
        if scale is None:
            return Search.of(len(self.coordinates.unit), np.inf, 0)
        return Search.of(
            len(scale),
            aim * np.sqrt(self.n_events),
            self.options.max_iterations,
            scale=scale,
            noise=1e-7 if narrow else 1e-13,
            memory=memory or Memory.blank(len(scale)),
        )
