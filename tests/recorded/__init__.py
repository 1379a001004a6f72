"""Fits of every estimator, and what a released version answered for them."""
