"""EarthquakeNet as a forecaster, and the audit of its dispersion over seeds."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.models import common
from motac_jax.models.earthquakes import network
from motac_jax.models.earthquakes.features import (
    HISTORY_STEPS,
    FeatureScaling,
    check_options,
    training_panel,
)
from motac_jax.probability.forecast import Forecast
from motac_jax.support.arrays import parameter
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError, UnsupportedError

VALIDATION_SHARE = 0.15


@dataclass(frozen=True, eq=False, kw_only=True)
class EarthquakeNet:
    """A cell embedding and the seismic features, through a perceptron, to a mean and dispersion.

    The last 15% of the training steps choose the epoch. Every fit starts afresh from `seed`: a
    network that went on from an earlier fit would depend on the schedule of refits, and early
    stopping could not undo what it had already overfitted. It always computes in float32.

    Attributes:
        family: "negbin" (`earthquake-net`) or "poisson" (`neural-poisson`).
        features: "enhanced" for all seven, or "baseline" for the three of the last step.
        seed: Fixes the initial weights, the shuffles and the dropout.
        max_epochs: The limit on epochs.
        patience: Training stops after this many epochs with no new best validation loss.
        overdispersion_prior: Shape and rate of a gamma prior on `α = 1/κ`. It counts once for
            each cell, spread evenly over the cell's training steps.
        scaling: The features' training means and spreads, once fitted.
        weights: The embeddings, matrices and biases of the best epoch.
        count_unit: The unit of the mean output: the mean training count, if that is above 1.
        validation_losses: The mean negative log-likelihood after each epoch.
        log_likelihood: Of the observed steps after the first 12, validation steps included.
        converged: Whether training stopped for want of improvement.
    """

    family: str = "negbin"
    features: str = "enhanced"
    seed: int = 0
    max_epochs: int = 100
    patience: int = 5
    overdispersion_prior: tuple[float, float] | None = None
    scaling: FeatureScaling | None = field(default=None, repr=False)
    weights: dict[str, np.ndarray] | None = field(default=None, repr=False)
    count_unit: float = 1.0
    validation_losses: np.ndarray | None = field(default=None, repr=False)
    log_likelihood: float | None = None
    converged: bool = False

    def __post_init__(self) -> None:
        check_options(self.family, self.features)
        for name, least in (("seed", 0), ("max_epochs", 1), ("patience", 1)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=least))
        if self.overdispersion_prior is not None:
            prior = parameter("overdispersion_prior", self.overdispersion_prior, scalar=False)
            if prior.shape != (2,) or prior[0] < 1 or self.family != "negbin":
                raise InputError(
                    "overdispersion_prior is a shape of at least 1 and a rate, such as (2, 1), for "
                    f"family='negbin'; got {self.overdispersion_prior!r} for {self.family!r}"
                )
            object.__setattr__(self, "overdispersion_prior", tuple(prior.tolist()))

    @property
    def needs_events(self) -> bool:
        """Whether the features are from the magnitudes of single events."""
        return self.scaling is not None and self.scaling.typical_magnitude is not None

    def fit(self, past: Counts) -> "EarthquakeNet":
        """Return a trained copy."""
        x, y, scaling = training_panel(self._name, past, self.features)
        seen = common.training_counts(self._name, past, skip=HISTORY_STEPS)
        sizes = seen.sum(1)[seen.any(1)]
        n_training = int((1 - VALIDATION_SHARE) * len(sizes))
        if not n_training:
            raise InputError(
                f"{self._name} needs 2 observed steps after the first {HISTORY_STEPS}, to train "
                "and to validate, but has 1; give a longer history"
            )
        cell = np.nonzero(seen)[1].astype(np.int32)
        rows = network.Examples(cell, *(a.astype(np.float32) for a in (x, y, np.ones(len(y)))))
        cut = int(sizes[:n_training].sum())
        unit = max(1.0, float(y.mean()))
        shape, rate = self.overdispersion_prior or (1.0, 0.0)
        rng = np.random.default_rng(self.seed)
        n_outputs = 2 if self.family == "negbin" else 1
        with jax.enable_x64(False):
            weights, losses, converged = network.train(
                network.initial_weights(rng, past.n_cells, x.shape[1], n_outputs),
                rows.take(slice(cut)),
                rows.take(slice(cut, None)),
                rng,
                unit=unit,
                prior=np.array([shape - 1, rate], np.float32) / n_training,
                max_epochs=self.max_epochs,
                patience=self.patience,
            )
            log_likelihood = -network.total_loss(weights, rows, unit)
        if not converged:
            common.warn_unconverged(
                self._name,
                f"its validation loss had not settled after {len(losses)} epochs; raise max_epochs",
            )
        return replace(
            self,
            scaling=scaling,
            weights=weights,
            count_unit=unit,
            validation_losses=losses,
            log_likelihood=log_likelihood,
            converged=converged,
        )

    def forecast(self, past: Counts, horizon: int = 1, *, key: jax.Array | None = None) -> Forecast:
        """The distribution of each cell's count in the step after `past`."""
        scaling, weights, _ = self._fitted()
        common.check_same_cells(self._name, past, len(weights["embedding"]))
        common.check_one_step(self._name, horizon, "it does not forecast its own features")
        cell, x = np.arange(past.n_cells, dtype=np.int32), scaling.next_step(past)
        with jax.enable_x64(False):
            outputs = network.predict(
                weights, cell, x.astype(np.float32), np.float32(self.count_unit)
            )
        mean, kappa = jax.tree.map(lambda a: np.asarray(a, np.float64)[:, None], outputs)
        return Forecast.from_mean(mean, kappa)

    def describe(self) -> dict[str, Any]:
        """The fit as plain values."""
        scaling, weights, losses = self._fitted()
        return {
            "converged": self.converged,
            "log_likelihood": self.log_likelihood,
            "parameters": {
                "weights": sum(array.size for array in weights.values()),
                "seed": self.seed,
                "epochs": len(losses),
                "best_epoch": int(losses.argmin()) + 1,
                "validation_loss": float(losses.min()),
            },
            "findings": scaling.findings,
        }

    @property
    def _name(self) -> str:
        return "earthquake-net" if self.family == "negbin" else "neural-poisson"

    def _fitted(self) -> tuple[FeatureScaling, network.Weights, np.ndarray]:
        if self.scaling is None or self.weights is None or self.validation_losses is None:
            raise common.not_fitted(self._name)
        return self.scaling, self.weights, self.validation_losses


def audit_dispersion(
    model: EarthquakeNet, counts: Counts, *, holdout: int, seeds: Iterable[int] = range(5)
) -> list[dict[str, float]]:
    """How far the data pins down `α = 1/κ`: train once per seed and summarise its forecasts.

    Args:
        model: The settings to train with.
        counts: All the data.
        holdout: The last steps, which are left out of training and forecast one step ahead.
        seeds: One row is returned for each.

    Returns:
        Rows of `seed`, `n`, and α's `mean`, `median`, `q10`, `q90` and share `near_poisson`
        (below 0.01), and the mean `log_score`, over the cells and the observed held-out steps.
    """
    if model.family != "negbin":
        raise UnsupportedError("a Poisson network has no dispersion; use family='negbin'")
    common.check_counts_given("audit_dispersion", counts)
    split = counts.n_steps - whole_number("holdout", holdout)
    if split <= 0 or not counts.mask[split:].any():
        raise InputError(
            f"holdout must leave steps to train on and cover an observed one, not {holdout:,} of "
            f"{counts.n_steps:,}; try a fifth of the steps"
        )
    origins = (split + np.flatnonzero(counts.mask[split:])).tolist()
    rows = []
    for seed in seeds:
        fitted = replace(model, seed=seed).fit(counts.window(0, split))
        forecasts = {t: fitted.forecast(counts.window(0, t)) for t in origins}
        alpha = 1 / np.array([forecast.dispersion for forecast in forecasts.values()])
        log_p = [forecast.log_prob(counts.values[:, [t]]) for t, forecast in forecasts.items()]
        q10, median, q90 = np.quantile(alpha, [0.1, 0.5, 0.9]).tolist()
        rows.append(
            {
                "seed": seed,
                "n": alpha.size,
                "mean": float(alpha.mean()),
                "median": median,
                "q10": q10,
                "q90": q90,
                "near_poisson": float(np.mean(alpha < 0.01)),
                "log_score": -float(np.mean(log_p)),
            }
        )
    return rows
