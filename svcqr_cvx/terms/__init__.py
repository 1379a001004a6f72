"""Declared terms and penalties, their bases, and how a list of them becomes a :class:`Problem`."""
