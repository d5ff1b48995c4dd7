from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, optimize

from motac_jax.models.earthquakes.omori import A_RANGE, C_RANGE, P_RANGE, OmoriForecaster
from motac_jax.models.timeline import timeline
from motac_jax.support.errors import ConvergenceWarning


def intensity(t, times, magnitudes, parameters):
    mu, k, a, c, p = parameters
    delay = np.subtract.outer(t, times)
    return mu + ((delay > 0) * (abs(delay) + c) ** -p) @ (k * np.exp(a * (magnitudes - 3)))


def log_likelihood(times, magnitudes, parameters, windows):
    mu, k, a, c, p = parameters
    total = 0
    for start, stop in windows:
        inside = times[(times >= start) & (times < stop)]
        still, after = ((np.maximum(edge - times, 0) + c) ** (1 - p) for edge in (start, stop))
        total += np.log(intensity(inside, times, magnitudes, parameters)).sum()
        total -= mu * (stop - start) + k * np.exp(a * (magnitudes - 3)) @ (still - after) / (p - 1)
    return total


def events_in(counts, cell):
    here = counts.log.cell == cell
    return timeline(counts).time[here], counts.log.magnitude[here]


@pytest.fixture(scope="module")
def fitted(catalogue):
    return OmoriForecaster().fit(catalogue)


def test_the_likelihood_is_the_pairwise_one_with_ties_and_gaps(catalogue):
    hours = replace(catalogue.log, time=catalogue.log.time.astype("M8[h]").astype("M8[us]"))
    assert np.any((np.diff(hours.time.astype(int)) == 0) & (np.diff(hours.cell) == 0))
    counts = replace(catalogue, log=hours, observed=np.arange(200) // 20 != 3)
    model = OmoriForecaster().fit(counts)
    each = [
        log_likelihood(*events_in(counts, cell), parameters, [(0, 420), (560, 1400)])
        for cell, parameters in enumerate(model.parameters)
    ]
    assert model.log_likelihood == pytest.approx(sum(each), abs=1e-4)


def test_another_optimiser_cannot_improve_the_fit(catalogue, fitted):
    def loss(x):
        return -log_likelihood(*events_in(catalogue, 0), np.exp(x), [(0, 1400)])

    start = np.log(fitted.parameters[0])
    bounds = [(None, None)] * 2 + np.log([A_RANGE, C_RANGE, P_RANGE]).tolist()
    assert loss(start) - optimize.minimize(loss, start, method="SLSQP", bounds=bounds).fun < 1e-3


def test_a_forecast_integrates_the_intensity_given_the_latest_events(catalogue, fitted):
    step = int(catalogue.values[0].argmax()) + 1
    past = catalogue.window(0, step)
    arguments = (*events_in(past, 0), fitted.parameters[0])
    expected = integrate.quad(intensity, 7 * step, 7 * step + 7, arguments)[0]
    assert fitted.forecast(past).mean[0, 0] == pytest.approx(expected, rel=1e-7)


def test_a_cell_with_few_events_gets_a_constant_rate(counts_of):
    model = OmoriForecaster().fit(counts_of(np.arange(9) + 0.3, [0] * 4 + [1] * 5, 3, 20))
    assert (model.parameters[:, 1] > 0).tolist() == [False, True, False]
    assert model.parameters[0, 0] > model.parameters[2, 0] > 0


def test_stopping_short_warns(catalogue):
    with pytest.warns(ConvergenceWarning, match="cells stopped short"):
        assert not OmoriForecaster(max_iterations=1).fit(catalogue).converged
