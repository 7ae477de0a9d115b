"""Correlations and localization."""
