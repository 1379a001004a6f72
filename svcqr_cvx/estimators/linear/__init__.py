"""Penalised, smoothed linear quantile regression."""
