"""Geographically weighted models, on one shared layer of windows."""
