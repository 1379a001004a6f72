"""Models side by side on the same held-out rows. `comparison.py` is the entry."""
