"""Checks of a model against its own rows. None of them fits anything again. Read ``running.py`` first."""
