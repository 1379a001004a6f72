"""The papers' tables and our own studies, rerun: ``python -m reference.replications``."""
