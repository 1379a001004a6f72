"""Panels, and the figure that holds them. Nothing here knows of a fit."""
