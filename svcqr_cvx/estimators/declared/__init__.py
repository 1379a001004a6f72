"""Models that users declare from terms, penalties and constraints."""
