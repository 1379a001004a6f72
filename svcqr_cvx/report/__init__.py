"""Summaries, plots, tables and the HTML page: functions of a fitted result."""
