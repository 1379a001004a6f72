"""Our solvers beside their peers: ``python -m reference.benchmarks``."""
