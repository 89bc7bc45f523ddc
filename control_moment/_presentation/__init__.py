"""Summaries and plots. Importing this registers them with the results that they show."""

from . import cancellers, fitted_plants, frequency_responses, plots, summaries  # noqa: F401
