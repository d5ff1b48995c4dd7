"""The model written out from its formulas in NumPy and SciPy, and a small town to try it on."""

import numpy as np
from scipy import stats

import motac_jax as mj

LAGS = np.array([0.5, 0.3, 0.2])


def intensity(d, y, mu, alpha, kernel, g, factor=1.0, observed=True):
    """λ by loops; `d` is dense with inf for no route. What was not observed is taken to be λ."""
    y, observed = y.astype(float), np.broadcast_to(observed, y.shape)
    w = np.where(np.isfinite(d), kernel(np.where(np.isfinite(d), d, 0)), 0)
    rates = np.broadcast_to(np.asarray(mu)[:, None] * factor, y.shape).astype(float)
    for t in range(y.shape[1]):
        for lag in range(1, min(len(g), t) + 1):
            rates[:, t] += alpha * g[lag - 1] * (w @ y[:, t - lag])
        y[:, t] = np.where(observed[:, t], y[:, t], rates[:, t])
    return rates


def log_probabilities(y, rates, kappa=None):
    if kappa is None:
        return stats.poisson.logpmf(y, rates)
    kappa = np.reshape(kappa, (-1, 1))
    return stats.nbinom.logpmf(y, kappa, kappa / (kappa + rates))


def exponential(beta):
    return lambda d: np.exp(-beta * d)


def simulate(d, mu, alpha, kernel, g, steps, rng, kappa=None, factor=1.0):
    w = np.where(np.isfinite(d), kernel(np.where(np.isfinite(d), d, 0)), 0)
    background = np.broadcast_to(np.asarray(mu)[:, None] * factor, (len(d), steps))
    y = np.zeros((len(d), len(g) + steps), dtype=int)
    for t in range(steps):
        rate = background[:, t] + alpha * w @ (y[:, t : t + len(g)] @ g[::-1])
        if kappa is not None:
            rate = rate * rng.gamma(kappa, 1 / kappa, len(d))
        y[:, t + len(g)] = rng.poisson(rate)
    return y[:, len(g) :]


def travel_times(n_cells, rng, *, side_s=400, cutoff_s=200):
    """Asymmetric times between random places. The last cell is isolated."""
    places = rng.uniform(0, side_s, (n_cells, 2))
    d = np.linalg.norm(places[:, None] - places[None], axis=-1) * rng.uniform(
        1, 1.5, (n_cells,) * 2
    )
    d[d > cutoff_s] = d[-1, :] = d[:, -1] = np.inf
    np.fill_diagonal(d, 0)
    return d


class Town:
    """The data that most tests share, so that they also share compiled programs."""

    n_cells, steps, alpha, beta = 24, 400, 0.15, 0.015

    def __init__(self):
        rng = np.random.default_rng(0)
        self.d = travel_times(self.n_cells, rng)
        self.substrate = mj.Substrate.from_travel_times(self.d)
        self.mu = rng.gamma(2, 0.1, self.n_cells)
        self.y = self.draw(1)

    def draw(self, seed, *, alpha=None, kernel=None, steps=None, **options):
        alpha = self.alpha if alpha is None else alpha
        kernel, rng = kernel or exponential(self.beta), np.random.default_rng(seed)
        return simulate(self.d, self.mu, alpha, kernel, LAGS, steps or self.steps, rng, **options)

    def model(self, **parts):
        return mj.RoadHawkes(self.substrate, **{"lags": LAGS} | parts)

    def truth(self, **parts):
        kernel = mj.ExponentialKernel(self.beta)
        return self.model(**{"mu": self.mu, "alpha": self.alpha, "kernel": kernel} | parts)

    def log_likelihood(self, model, y, *, kernel=None, factor=1.0, burn_in=0, observed=True):
        kernel, g = kernel or exponential(model.kernel.beta), np.asarray(model.lags)
        rates = intensity(self.d, y, model.mu, model.alpha, kernel, g, factor, observed)
        scored = observed & (np.arange(y.shape[1]) >= burn_in)
        return log_probabilities(y, rates, model.family.dispersion).sum(where=scored)


def typed_rates(d, y, t, mu, alpha, kernels, lags):
    """λ of every type at step `t` of the counts `y`, `(types, cells, steps)`."""
    rates = np.array(mu, float)
    for m, (kernel, g) in enumerate(zip(kernels, lags, strict=True)):
        w = np.where(np.isfinite(d), kernel(np.where(np.isfinite(d), d, 0)), 0)
        for n in range(len(y)):
            for lag in range(1, min(len(g), t) + 1):
                rates[m] += alpha[m][n] * g[lag - 1] * (w @ y[n, :, t - lag])
    return rates


def drifting_intensity(d, y, model, kernel, step_factor, cell_factor=1.0, observed=True, others=()):
    """λ with drift, from the manual's formulas. Every step sums its whole history afresh.

    Each of the `others` is another type's counts, its α, and the weights of its map.
    """
    drift, g, steps = model.drift, np.asarray(model.lags), y.shape[1]
    a, rate = float(drift.prior_events), float(drift.prior_rate)
    mu, size = drift.start or (model.mu, model.baseline.exposure)
    size = np.ones(len(y)) if size is None or np.shape(cell_factor) == y.shape else np.ravel(size)
    start = mu * size / np.mean(mu * size)
    y, observed = y.astype(float), np.broadcast_to(observed, y.shape)
    c = np.broadcast_to(step_factor * cell_factor, y.shape)
    w, near, wide = (
        np.where(np.isfinite(d), f(np.where(np.isfinite(d), d, 0)), 0)
        for f in (kernel, exponential(drift.near.beta), exponential(drift.wide.beta))
    )
    near, wide = near / near.sum(1)[:, None], wide / wide.sum(1)[:, None]
    excitation, rates = np.zeros(y.shape), np.zeros(y.shape)
    for t in range(steps):
        if lags := list(range(1, min(len(g), t) + 1)):
            h = sum(g[lag - 1] * y[:, t - lag] for lag in lags)
            usual = np.average([step_factor[t - lag] for lag in lags], weights=g[: len(lags)])
            excitation[:, t] = model.alpha * step_factor[t] / usual * (w @ h)
            for theirs, alpha, _ in others:
                h = sum(g[lag - 1] * theirs[:, t - lag] for lag in lags)
                excitation[:, t] += alpha * step_factor[t] / usual * (w @ h)
        past = np.arange(t)
        events, age = y[:, past].sum(1), np.arange(len(past))[::-1]
        cell = (a * start + events) / (a / rate + len(past))
        alike = y[:, past[(t - past) % drift.period == 0]].sum(1)
        due = near @ events * alike.sum() / max(events.sum(), 1)
        surplus, exposure = events - excitation[:, past].sum(1), c[:, past].sum(1)
        surplus = (surplus + np.hypot(surplus, 0.1)) / 2
        pooled = (a + surplus.sum() * (t > 0)) / (a / rate * c[:, t].mean() + exposure.sum())
        cycle = 1 + drift.local_cycle * ((3 + near @ alike) / (3 + due) - 1)
        maps = {
            "cell": cell,
            "flat": np.sqrt(cell) * cell.sum() / np.sqrt(cell).sum(),
            "near": near @ cell,
            "empty": rate * start * np.clip(1 - events, 0, None),
            "unexcited": (a * start * size.mean() / size + surplus) / (a / pooled + exposure),
        }
        maps["unexcited"] *= c[:, past].mean(1) if len(past) else c[:, t]
        terms = list(zip(drift.weights, drift.terms, strict=True))
        pooled_gain = None
        if t and np.shape(cell_factor) == y.shape:
            pooled_gain = _pooled_gains(cell * cycle, c[:, : t + 1], a / rate, near, wide)
        for n, (theirs, _, weights) in enumerate(others):
            shape = 0.5 + theirs[:, past].sum(1)
            maps[n] = shape / shape.sum() * cell.sum()
            terms += zip(weights, [(n, "area", 4), (n, "area", 64), (n, None, None)], strict=True)
        for weight, (name, scope, memory) in terms:
            fade, level = np.exp(-age / (memory or np.inf)), 1
            if scope:
                imagined = np.exp(-len(past) / memory)
                recent, span = y[:, past] @ fade + imagined * rate * start, fade.sum() + imagined
                area = recent.sum() / span / cell.sum()
                level = {
                    "area": area,
                    "own": (area + recent) / (1 + cell * span),
                    "near": near @ recent / span / (near @ cell),
                    "wide": wide @ recent / span / (wide @ cell),
                }[scope]
            gain = c[:, t] * fade.sum() / (c[:, past] @ fade) if len(past) else 1
            gain = pooled_gain(name, scope, fade) if pooled_gain else gain
            pattern = 1 if name == "unexcited" else cycle
            rates[:, t] += weight * maps[name] * level * gain * pattern
        y[:, t] = np.where(observed[:, t], y[:, t], rates[:, t] + excitation[:, t])
    return rates + excitation


def _pooled_gains(cell, c, prior_steps, near, wide):
    """For a factor `c` by cell and step: each term as it should be, over what it is on average."""
    n, usual = c.shape[1] - 1, c[:, :-1].mean(1)
    relative = usual / usual.mean()
    base = cell * (prior_steps + n) / (prior_steps + n * relative)
    fair, flat = base * relative, np.sqrt(base) * relative
    should = {"cell": fair, "flat": flat * fair.sum() / flat.sum(), "near": near @ base * relative}
    given = {"cell": cell, "flat": np.sqrt(cell) * cell.sum() / np.sqrt(cell).sum()}
    given["near"] = near @ cell

    def gain(name, scope, fade):
        due = fair * (c[:, :-1] @ fade) / fade.sum() / usual
        area, span = due.sum() / cell.sum(), fade.sum()
        level = {
            None: 1,
            "area": area,
            "own": (area + span * due) / (1 + span * cell),
            "near": near @ due / (near @ cell),
            "wide": wide @ due / (wide @ cell),
        }[scope]
        return should.get(name, 1) / given.get(name, 1) / level * c[:, -1] / usual

    return gain


class Crimes:
    """Three types in the town. The matrix is asymmetric, and four of its entries are 0."""

    types = ("theft", "battery", "assault")
    alpha = np.array([[0.12, 0.0, 0.0], [0.0, 0.05, 0.2], [0.07, 0.03, 0.0]])
    betas, lags = (0.015, 0.025, 0.01), (LAGS, LAGS[::-1], LAGS)

    def __init__(self, town):
        self.town = town
        self.mu = np.random.default_rng(1).gamma(2, [[0.1], [0.06], [0.04]], (3, town.n_cells))
        self.y = self.draw(0)

    def rates(self, y, t):
        kernels = map(exponential, self.betas)
        return typed_rates(self.town.d, y, t, self.mu, self.alpha, kernels, self.lags)

    def draw(self, seed, steps=400):
        y, rng = np.zeros((3, self.town.n_cells, steps), int), np.random.default_rng(seed)
        for t in range(steps):
            y[..., t] = rng.poisson(self.rates(y, t))
        return y

    def counts(self, y=None, **fields):
        pairs = zip(self.types, self.y if y is None else y, strict=True)
        return mj.Counts.of_types(
            {k: mj.Counts(x, self.town.substrate, **fields) for k, x in pairs}
        )

    def model(self, **parts):
        pairs = zip(self.types, self.lags, strict=True)
        return mj.MultitypeHawkes({k: self.town.model(lags=g, **parts) for k, g in pairs})

    def truth(self, alpha=None, **parts):
        models = {
            name: self.town.model(mu=mu, kernel=mj.ExponentialKernel(beta), lags=g, **parts)
            for name, mu, beta, g in zip(self.types, self.mu, self.betas, self.lags, strict=True)
        }
        return mj.MultitypeHawkes(models, self.alpha if alpha is None else alpha)


def pairwise_step(times_by_cell, duration, mu, theta, omega):
    """One update of ETAS by EM: μ, θ and ω, from a matrix of parents by children in each cell."""
    background, children, total_delay = np.zeros(len(mu)), 0.0, 0.0
    for cell, times in enumerate(times_by_cell):
        delay = np.maximum(times - times[:, None], 0)
        excitation = np.exp(-omega * delay, out=np.zeros_like(delay), where=delay > 0)
        share = 1 / (mu[cell] + theta * omega * excitation.sum(axis=0))
        background[cell] = mu[cell] * share.sum()
        children += theta * omega * (excitation @ share).sum()
        total_delay += theta * omega * ((excitation * delay) @ share).sum()
    return background / duration, children / sum(map(len, times_by_cell)), children / total_delay
