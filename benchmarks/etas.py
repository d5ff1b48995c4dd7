"""ETAS by EM as the textbook has it, over all pairs of events. Tests compare with it."""

import numpy as np


def pairwise_step(
    times_by_cell: list[np.ndarray], duration: float, mu: np.ndarray, theta: float, omega: float
) -> tuple[np.ndarray, float, float]:
    """One EM update of μ, θ and ω from a matrix of parents by children in each cell."""
    background, children, total_delay = np.zeros(len(mu)), 0.0, 0.0
    for cell, times in enumerate(times_by_cell):
        delay = np.maximum(times - times[:, None], 0)
        excitation = np.exp(-omega * delay, out=np.zeros_like(delay), where=delay > 0)
        share = 1 / (mu[cell] + theta * omega * excitation.sum(axis=0))
        background[cell] = mu[cell] * share.sum()
        children += theta * omega * (excitation @ share).sum()
        total_delay += theta * omega * ((excitation * delay) @ share).sum()
    return background / duration, children / sum(map(len, times_by_cell)), children / total_delay
