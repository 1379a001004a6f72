"""Coordinates, graphs and interpolation between sites."""
