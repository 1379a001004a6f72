"""Spatially varying-coefficient quantile regression (SS-SVCQR)."""
