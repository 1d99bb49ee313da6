"""The mathematics written slowly and plainly, in NumPy, for the fast paths to be held to."""

import numpy as np
from scipy import stats

PROFILES = {
    "SquaredExponential": lambda r: np.exp(-(r**2) / 2),
    "Matern12": lambda r: np.exp(-r),
    "Matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "Matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def correlation(name, a, b, lengthscale, split=None):
    difference = (a[:, None, :] - b[None, :, :]) / lengthscale
    if name == "PowerExponential":
        return np.exp(-np.sum(np.abs(difference) ** 1.5, axis=2) / 1.5)
    if name == "ProductMatern32":
        return np.prod(PROFILES["Matern32"](np.abs(difference)), axis=2)
    parts = [difference] if split is None else [difference[:, :, :split], difference[:, :, split:]]
    return np.prod([PROFILES[name](np.sqrt(np.sum(part**2, axis=2))) for part in parts], axis=0)


def basis(mean, points):
    ones = np.ones((len(points), 1))
    return {"zero": ones[:, :0], "constant": ones, "linear": np.hstack([ones, points])}[mean]


def log_density(y, cov, trend=None):
    """With a flat prior on the trend's coefficients."""
    if trend is None or not trend.shape[1]:
        return stats.multivariate_normal(
            np.zeros(len(y)), stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
        ).logpdf(y)
    precision = trend.T @ np.linalg.solve(cov, trend)
    best = np.linalg.solve(precision, trend.T @ np.linalg.solve(cov, y))
    return log_density(y - trend @ best, cov) - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2


def condition(y, cov, trend, cross, prior, new_trend):
    """Universal kriging, through the bordered system."""
    terms = trend.shape[1]
    bordered = np.block([[cov, trend], [trend.T, np.zeros((terms, terms))]])
    right = np.hstack([cross, new_trend])
    weights = np.linalg.solve(bordered, right.T).T
    return weights[:, : len(y)] @ y, prior - weights @ right.T


def assert_posterior(posterior, name, mean, sd, slack=0.0):
    """Within four Monte Carlo standard errors, plus the reference's own rounding."""
    row, draws = posterior.summary(diagnose=False).loc[name], np.ravel(posterior.draws[name])
    assert abs(row["mean"] - mean) < 4 * sd / np.sqrt(row["ess_bulk"]) + slack, (row, mean)
    size = min(row["ess_bulk"], row["ess_tail"])
    assert abs(row["sd"] - sd) < 4 * sd * np.sqrt((stats.kurtosis(draws) + 2) / (4 * size)) + slack, (row, sd)
