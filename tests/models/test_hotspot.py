from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from motac_jax.models.hotspot import (
    HotspotForecaster,
    LogisticConfig,
    LogisticHotspot,
    build_training_data_from_counts,
    compute_hawkes_features,
)
from motac_jax.support.errors import ConvergenceWarning, InputError


@pytest.fixture(scope="module")
def days():
    rng = np.random.default_rng(0)
    return rng.poisson(rng.exponential(0.1, 60), (400, 60))


@pytest.fixture(scope="module")
def rows(days):
    return build_training_data_from_counts(days, compute_hawkes_features(days))


def test_features_are_the_decayed_sum_of_earlier_days(days):
    features = compute_hawkes_features(days)
    age = np.subtract.outer(np.arange(400), np.arange(400)) - 1
    assert list(features) == [3, 7, 30]
    for tau, feature in features.items():
        np.testing.assert_allclose(feature, np.tril(np.exp(-age / tau), -1) @ days, atol=1e-12)


def test_a_row_pairs_the_features_of_a_day_with_the_next_days_label():
    counts = np.array([[2, 0], [0, 1], [3, 0], [0, 0]])
    x, y = build_training_data_from_counts(counts, compute_hawkes_features(counts, taus=(1,)))
    np.testing.assert_allclose(x, [[0], [0], [2], [0], [2 / np.e], [1]])
    assert y.tolist() == [0, 1, 1, 0, 0, 0]


@pytest.mark.parametrize(("l2", "weight"), [(1e-3, None), (0.1, 1.0), (0.0, 4.0)])
def test_weights_match_scikit_learn(rows, l2, weight):
    x, y = rows
    model = LogisticHotspot(LogisticConfig(l2=l2, positive_weight=weight))
    assert model.fit(x, y) is model
    strength = {"alpha": l2 * len(y)}
    if "alpha" not in LogisticRegression().get_params():  # before scikit-learn 1.10
        strength = {"C": 1 / (l2 * len(y)) if l2 else np.inf}
    other = LogisticRegression(
        **strength,
        class_weight={0: 1, 1: weight or np.sum(y == 0) / y.sum()},
        tol=1e-12,
        solver="newton-cholesky",
    ).fit(x, y)
    np.testing.assert_allclose(np.r_[model.w, model.b], [*other.coef_[0], *other.intercept_], 1e-6)
    np.testing.assert_allclose(model.predict_proba(x), other.predict_proba(x)[:, 1], atol=1e-7)


def test_the_forecaster_undoes_the_class_weights(catalogue, rows):
    assert LogisticHotspot().fit(*rows).predict_proba(rows[0]).mean() > 3 * rows[1].mean()
    model = HotspotForecaster().fit(catalogue)
    chances = [model.forecast(catalogue.window(0, t), 1).chance for t in range(1, 200)]
    assert np.sum(chances) == pytest.approx(np.sum(catalogue.values[:, 1:] > 0), rel=1e-6)


def test_the_forecaster_sees_the_latest_step(catalogue):
    model, busier = HotspotForecaster().fit(catalogue), catalogue.values.copy()
    busier[0, -1] += 3
    change = (
        model.forecast(replace(catalogue, values=busier)).p_any - model.forecast(catalogue).p_any
    )
    assert change[0] > 0.01
    assert not change[1:].any()


def test_stopping_short_warns(rows):
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        assert not LogisticHotspot(LogisticConfig(max_iterations=1)).fit(*rows).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compute_hawkes_features([1, 2]), r"\(days, cells\)"),
        (lambda: compute_hawkes_features([[-1]]), "must hold counts"),
        (lambda: compute_hawkes_features([[1]], (3, 0)), "positive"),
        (lambda: compute_hawkes_features([[1]], (3, 3)), "distinct"),
        (lambda: build_training_data_from_counts([[1]], {3: np.ones((2, 1))}), "shape of Y"),
        (lambda: LogisticConfig(l2=-1), "non-negative"),
        (lambda: LogisticHotspot().fit([[1], [2]], [0, 2]), "0 or 1"),
        (lambda: LogisticHotspot().fit([[1], [2]], [1, 1]), "rows without"),
        (lambda: LogisticHotspot().fit([[1], [np.nan]], [0, 1]), "finite"),
        (lambda: LogisticHotspot().predict_proba([[1]]), "not fitted"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
