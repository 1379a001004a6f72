"""Stored optima, replications of the papers, and benchmarks. This folder is not installed."""
