"""Diagnostics of Markov chains. Draws are shaped (chains, draws, P) and results (P,).

R-hat and the effective size are the rank-normalised, split forms of Vehtari et al. (2021), built on
NumPyro's estimators so that fitting need not import ArviZ. They are NaN for a constant or for too few draws.
"""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats

# Chains are split in two, and an autocorrelation needs four draws in each half.
MIN_DRAWS_PER_CHAIN = 8


def split_by_chain(values: np.ndarray, num_chains: int) -> np.ndarray:
    """Reshape draws (S, ...), stored chain after chain, to (chains, S // chains, ...).

    When S is not a multiple of the number of chains, the first chains hold one more draw, which is left out.
    """
    if not 1 <= num_chains <= len(values):
        raise ValueError(f"{len(values)} draws cannot be split into num_chains={num_chains} chains.")
    length, extra = divmod(len(values), num_chains)
    if extra:
        return np.stack([chain[:length] for chain in np.array_split(values, num_chains)])
    return values.reshape(num_chains, length, *values.shape[1:])


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The number of independent draws that would locate the bulk of the distribution as well."""
    if draws.shape[1] < MIN_DRAWS_PER_CHAIN:
        return np.full(draws.shape[2], np.nan)
    total = draws.shape[0] * draws.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        size = effective_sample_size(_normal_scores(_halves(draws)))
        # Antithetic chains can drive the estimated autocorrelation time to zero or below.
        return total / np.maximum(total / size, 1 / np.log10(total))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """How far the half-chains disagree in location or in spread; 1 when they agree."""
    if draws.shape[1] < MIN_DRAWS_PER_CHAIN:
        return np.full(draws.shape[2], np.nan)
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(gelman_rubin(_normal_scores(halves)), gelman_rubin(_normal_scores(folded)))


def batch_means_error(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean, from batches of sqrt(draws) (Jones et al. 2006)."""
    num_chains, length, width = draws.shape
    if length < MIN_DRAWS_PER_CHAIN:
        return np.full(width, np.nan)
    size = int(np.sqrt(length))
    means = draws[:, length % size :].reshape(num_chains * (length // size), size, width).mean(axis=1)
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)
