"""Plots of results. Each function returns a matplotlib figure."""

from jaxcal.report.plots import (
    discrepancy,
    fit,
    implausibility,
    pairs,
    prior_posterior,
    residuals,
    surface,
    traces,
    validation,
)

__all__ = [
    "discrepancy",
    "fit",
    "implausibility",
    "pairs",
    "prior_posterior",
    "residuals",
    "surface",
    "traces",
    "validation",
]
