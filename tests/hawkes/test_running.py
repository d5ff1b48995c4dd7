import numpy as np
from scipy import sparse

from motac_jax.data.beginnings import note_beginning
from motac_jax.hawkes import running
from motac_jax.hawkes.averages import WINDOWS, felt_share, window_weights
from motac_jax.hawkes.running import RunningMatrix, RunningSums

Y = np.random.default_rng(0).poisson(0.3, (9, 400)).astype(np.int16)


def weights_of(steps, recorded=np.arange(400) % 11 != 3):  # noqa: B008
    felt = felt_share(1 + np.arange(steps) % 7 / 9, np.array([0.5, 0.3, 0.2]))
    phase = np.arange(steps) % 7 == 2
    return np.vstack([window_weights(recorded[:steps], WINDOWS), phase, felt])


def test_running_sums_of_a_growing_history_read_only_its_end(monkeypatch):
    read, sums, whole = [], RunningSums(), running.weighted_sums
    monkeypatch.setattr(running, "weighted_sums", lambda w, y: read.append(y) or whole(w, y))
    for steps in *range(1, 300), 299, 302:
        weights = weights_of(steps)
        expected = weights @ Y[:, :steps].T
        np.testing.assert_allclose(sums(weights, Y[:, :steps]), expected, rtol=1e-12, atol=1e-28)
    assert max(y.shape[1] for y in read) <= 6


def test_running_sums_are_not_misled_by_what_came_before():
    sums, y = RunningSums(), Y.copy()

    def check(weights, y):
        found = sums(weights, y)
        np.testing.assert_allclose(found, weights @ y.T, atol=1e-11)
        found[:] = -1

    check(weights_of(200), y[:, :200])
    y[4, 150] += 1
    check(weights_of(201), y[:, :201])
    check(weights_of(202, np.arange(400) < 140), y[:, :202])
    check(weights_of(100), y[:, :100])
    check(weights_of(101), y[:5, :101])
    check(weights_of(102)[:3], y[:5, :102])


def test_a_running_matrix_gives_the_plain_product():
    rng = np.random.default_rng(1)
    dense = rng.random((9, 9)) * (rng.random((9, 9)) < 0.4)
    matrix = RunningMatrix(sparse.csr_array(dense))
    growing = [Y[:, :steps] @ weights_of(steps).T for steps in range(1, 60)]
    for sums in np.ones(9), *growing, growing[20], np.zeros((9, 8)), rng.random(9):
        np.testing.assert_allclose(matrix @ sums, dense @ sums, rtol=1e-12, atol=1e-13)


def test_beginnings_of_one_history_are_not_compared_but_those_of_two_are(monkeypatch):
    compared, sums, equal = [], RunningSums(), np.array_equal
    monkeypatch.setattr(np, "array_equal", lambda a, b: compared.append(a.shape[1]) or equal(a, b))
    histories = {"one": Y, "another": Y[::-1]}
    for name, steps in ("one", 50), ("one", 51), ("one", 40), ("another", 41), ("another", 45):
        y, weights = histories[name][:, :steps].copy(), weights_of(steps)
        y.flags.writeable = False
        note_beginning(y, name)
        np.testing.assert_allclose(sums(weights, y), weights @ y.T, rtol=1e-12, atol=1e-28)
    assert compared == [40]
