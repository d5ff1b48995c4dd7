"""Will a cell have an event tomorrow? Logistic regression on exponentially decayed counts.

The two functions here take `(days, cells)` arrays, unlike the rest of the package.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from scipy import special

from motac_jax.data.counts import Counts
from motac_jax.models import common
from motac_jax.models.newton import Rows
from motac_jax.probability.forecast import Forecast
from motac_jax.support.arrays import Array, parameter
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError
from motac_jax.support.hardware import check_device_memory

_NAME = "hotspot"
_MEMORY_TAUS = 25  # a count older than this many time scales weighs under 2e-11


def compute_hawkes_features(Y: Any, taus: Iterable[float] = (3, 7, 30)) -> dict[float, np.ndarray]:
    """Decayed counts `s[t] = exp(-1 / tau) · s[t - 1] + Y[t - 1]`, from `s[0] = 0`.

    Args:
        Y: Counts, `(days, cells)`.
        taus: Time scales in days.

    Returns:
        For each time scale a `(days, cells)` array, whose row `t` depends on `Y[:t]` alone.
    """
    counts = _days_by_cells(Y)
    features = {}
    for tau in _time_scales(taus):
        decayed, decay = np.zeros(counts.shape), np.exp(-1 / tau)
        for day in range(1, len(counts)):
            decayed[day] = decay * decayed[day - 1] + counts[day - 1]
        features[tau] = decayed
    return features


def build_training_data_from_counts(
    Y: Any, S_dict: Mapping[float, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Pair the features of day `t` with whether day `t + 1` has an event.

    Those features end with day `t - 1`, so day `t` itself is in neither.

    Args:
        Y: Counts, `(days, cells)`.
        S_dict: Features from `compute_hawkes_features`. Columns follow its order.

    Returns:
        `X` of shape `((days - 1) · cells, len(S_dict))` and the labels `y`, 0 or 1.
        Row `t · cells + c` is day `t` in cell `c`.
    """
    counts = _days_by_cells(Y)
    shapes = {np.shape(feature) for feature in S_dict.values()}
    if shapes != {counts.shape}:
        raise InputError(
            f"features must have the shape of Y, {counts.shape}, not {sorted(shapes)}; "
            "pass compute_hawkes_features(Y)"
        )
    columns = [np.asarray(feature, np.float64)[:-1].ravel() for feature in S_dict.values()]
    return np.column_stack(columns), (counts[1:] >= 1).ravel().astype(np.int64)


@dataclass(frozen=True)
class LogisticConfig:
    """Settings of `LogisticHotspot`.

    Attributes:
        l2: λ, the strength of the penalty on `w`. The intercept is not penalised.
        positive_weight: The weight of a row labelled 1, where a row labelled 0 weighs 1.
            `None` balances the classes: the number of zeros over the number of ones.
        max_iterations: The limit on Newton steps.
    """

    l2: float = 1e-3
    positive_weight: float | None = None
    max_iterations: int = 100

    def __post_init__(self) -> None:
        parameter("l2", self.l2, sign="non-negative")
        whole_number("max_iterations", self.max_iterations)
        if self.positive_weight is not None:
            parameter("positive_weight", self.positive_weight)


class LogisticHotspot:
    """Logistic regression with class weights and an L2 penalty.

    It minimises `mean(weight · cross-entropy(y, sigmoid(X w + b))) + λ/2 · |w|²`.

    Attributes:
        w: One weight per feature, once fitted.
        b: The intercept.
        positive_weight: The weight that rows labelled 1 were given.
        converged: Whether the fit reached the optimum.
    """

    def __init__(self, config: LogisticConfig | None = None) -> None:
        self.config = config or LogisticConfig()
        self.w: np.ndarray | None = None
        self.b = 0.0
        self.positive_weight = 1.0
        self.converged = False

    def fit(self, X: Any, y: Any) -> "LogisticHotspot":
        """Fit in place to features `(rows, features)` and labels `(rows,)`, and return `self`."""
        features, labels = _matrix("X", X, "(rows, features)"), np.asarray(y)
        if labels.shape != features.shape[:1] or not np.isin(labels, (0, 1)).all():
            raise InputError(
                f"y must hold a 0 or 1 for each of the {len(features):,} rows of X, but has shape "
                f"{labels.shape} or other values; for counts pass y >= 1"
            )
        ones, rows = int(labels.sum()), len(labels)
        if ones in (0, rows):
            raise InputError(
                f"{_NAME} needs rows with an event and rows without, but {ones:,} of {rows:,} "
                "have one; change the size of the cells or steps, or model the counts with hawkes"
            )
        self.positive_weight = float(self.config.positive_weight or (rows - ones) / ones)
        start = np.zeros(1 + features.shape[1])
        start[0] = np.log(self.positive_weight * ones / (rows - ones))
        limit = self.config.max_iterations
        coefficients, self.converged = Rows(features, labels).minimize(
            _cross_entropy,
            start,
            self.positive_weight,
            ridge=rows * self.config.l2,
            max_iterations=limit,
        )
        self.w, self.b = coefficients[1:], float(coefficients[0])
        if not self.converged:
            common.warn_unconverged(_NAME, f"raise max_iterations from {limit}, or raise l2")
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """`sigmoid(X w + b)`, of shape `(rows,)`. Class weights inflate it."""
        if self.w is None:
            raise common.not_fitted("LogisticHotspot")
        features = _matrix("X", X, "(rows, features)")
        if features.shape[1] != len(self.w):
            raise InputError(
                f"X has {features.shape[1]} columns but the model was fitted on {len(self.w)}; "
                "use the same taus"
            )
        return special.expit(features @ self.w + self.b)


@dataclass(frozen=True, eq=False, kw_only=True)
class HotspotForecaster:
    """The chance of at least one event in the next step, from `LogisticHotspot`.

    Its features include the latest step. The inflation by class weights is undone by a second,
    unweighted logistic regression on the first one's score (Platt scaling), so on the training
    window the chances add up to the number of cell-steps that had an event.

    Attributes:
        taus_days: Time scales of the features. Without a calendar a step is a day.
        config: Penalty and class weight.
        coefficients: Once fitted, the corrected intercept and one weight per time scale.
        converged: Whether both regressions reached their optimum.
    """

    taus_days: tuple[float, ...] = (3.0, 7.0, 30.0)
    config: LogisticConfig = field(default_factory=LogisticConfig)
    coefficients: np.ndarray | None = None
    converged: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "taus_days", tuple(map(float, _time_scales(self.taus_days))))

    def fit(self, past: Counts) -> "HotspotForecaster":
        """Return a copy fitted to every observed count after the first step."""
        seen = common.training_counts(_NAME, past, skip=1)
        n_bytes = 8 * past.values.size * (3 * len(self.taus_days) + 4)
        check_device_memory(f"fitting {_NAME}", n_bytes, "use larger cells or a shorter history")
        decayed = compute_hawkes_features(common.history_of(past).T, self._taus_steps(past))
        features = np.column_stack([decayed.pop(tau)[seen] for tau in list(decayed)])
        labels = past.values.T[seen] > 0
        model = LogisticHotspot(self.config).fit(features, labels)
        weights = np.asarray(model.w)
        score = features @ weights
        start = np.array([special.logit(labels.mean()), 0.0])
        (intercept, slope), calibrated = Rows(score[:, None], labels).minimize(
            _cross_entropy, start, 1.0
        )
        if not calibrated:
            common.warn_unconverged(_NAME, "its chances are not calibrated; give more history")
        coefficients = np.r_[intercept, slope * weights]
        return replace(self, coefficients=coefficients, converged=model.converged and calibrated)

    def forecast(self, past: Counts, horizon: int = 1, *, key: jax.Array | None = None) -> Forecast:
        """The `chance` of an event in the step after `past`. There is no mean and no count."""
        coefficients = self._fitted()
        common.check_counts_given(_NAME, past)
        common.check_one_step(_NAME, horizon, "it gives no counts to feed back")
        taus = self._taus_steps(past)
        recent = common.history_of(past)[:, -int(np.ceil(_MEMORY_TAUS * taus.max())) :]
        age = np.arange(recent.shape[1])[::-1]
        weights = np.exp(-age[:, None] / taus) @ coefficients[1:]
        chance = special.expit(coefficients[0] + np.einsum("ct,t->c", recent, weights))
        # A chance that rounds to 0 or 1 would score infinity.
        return Forecast(chance=np.clip(chance, 1e-12, 1 - 1e-12)[:, None])

    def describe(self) -> dict[str, Any]:
        """The fit as plain values. A model of "any event" has no likelihood of the counts."""
        intercept, *weights = self._fitted().tolist()
        named = {f"weight_{tau:g}d": w for tau, w in zip(self.taus_days, weights, strict=True)}
        return {
            "converged": self.converged,
            "log_likelihood": None,
            "parameters": {"intercept": intercept, **named},
            "findings": ["This model gives the chance of at least one event, and no counts."],
        }

    def _fitted(self) -> np.ndarray:
        if self.coefficients is None:
            raise common.not_fitted(_NAME)
        return self.coefficients

    def _taus_steps(self, past: Counts) -> np.ndarray:
        return np.array(self.taus_days) / (past.axis.step_days if past.axis else 1)


def _cross_entropy(logit: Array, y: Array, positive_weight: Array) -> Array:
    return (1 + (positive_weight - 1) * y) * jax.nn.softplus((1 - 2 * y) * logit)


def _time_scales(taus: Iterable[float]) -> list[float]:
    scales = list(taus) if isinstance(taus, Iterable) else []
    parameter("taus", scales, scalar=False)
    if not scales or len(set(scales)) < len(scales):
        raise InputError(f"taus must be distinct time scales such as (3, 7, 30), not {taus!r}")
    return scales


def _matrix(name: str, value: Any, shape: str) -> np.ndarray:
    array = np.asarray(value)
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be numbers of shape {shape}, not {array.dtype} of shape {array.shape}"
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity; fill or drop those")
    return array


def _days_by_cells(Y: Any) -> np.ndarray:
    if isinstance(Y, Counts):
        raise InputError("Y must be (days, cells), but Counts are (cells, steps); pass .values.T")
    counts = _matrix("Y", Y, "(days, cells)")
    if counts.min(initial=0) < 0:
        raise InputError(f"Y must hold counts, but holds {counts.min()}; use 0 for no event")
    return counts
