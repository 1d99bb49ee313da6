"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), and what to try when they are poor.

Ranks are taken on the host, where sorting is much faster than in XLA; the estimators are BlackJAX's and NumPyro's.
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxcal.runtime.errors import listing
from jaxcal.runtime.jit.compile import host_jit

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400


@host_jit
def _ess(draws: Float[np.ndarray, "chain draw"]) -> Any:
    from blackjax.diagnostics import effective_sample_size

    return effective_sample_size(draws)


@functools.lru_cache(maxsize=4)
def _scores(size: int) -> np.ndarray:
    """Normal scores of the ranks 1, 1.5, 2 and so on; tied draws share a mean rank."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return _scores(values.size)[2 * np.cumsum(counts) - counts - 1][which].reshape(values.shape)


def chain_statistics(draws: Float[np.ndarray, "chain draw"]) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat."""
    from numpyro.diagnostics import gelman_rubin

    half = draws.shape[1] // 2
    if half < 4 or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return np.nan, np.nan, np.nan
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
    bulk = _normal_scores(split)
    sizes = [_ess(series.astype(float)) for series in (bulk, split <= low, split <= high)]
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(_normal_scores(np.abs(split - median))))
    return float(sizes[0]), min(float(sizes[1]), float(sizes[2])), float(r_hat)


def has_converged(positions: Float[np.ndarray, "chain draw dim"]) -> bool:
    figures = (chain_statistics(column) for column in np.moveaxis(positions, 2, 0))
    # A little under the limit, because a parameter's R-hat is not quite that of its unconstrained image.
    return all(min(bulk, tail) >= ESS_LIMIT and r_hat < R_HAT_LIMIT - 0.002 for bulk, tail, r_hat in figures)


def convergence_problems(table: Any, divergences: int, total: int) -> list[str]:
    """From a summary table."""
    problems = []
    unmixed = table.index[~(table["r_hat"] <= R_HAT_LIMIT) & (table["r_hat"].notna() | table["ess_bulk"].isna())]
    if len(unmixed):
        problems.append(
            f"The chains disagree: R-hat is {table['r_hat'].max():.3f}, above {R_HAT_LIMIT}, "
            f"for {listing(unmixed, 5)}. "
            "Try more warmup and draws; if chains sit in different modes, use jc.SMC() or tighter priors."
        )
    least = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if (least < ESS_LIMIT).any():
        problems.append(
            f"The effective sample size (ESS) is {least.min():.0f}, under {ESS_LIMIT}, for "
            f"{listing(table.index[least < ESS_LIMIT], 5)}, so means and intervals are rough. Try more draws."
        )
    if divergences:
        problems.append(
            f"{divergences} of {total} transitions were divergent, so part of the posterior may have been missed. "
            "Try target_accept=0.95 or higher, or tighter priors on the hyperparameters."
        )
    return problems
