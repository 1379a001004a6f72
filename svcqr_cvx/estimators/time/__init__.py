"""Effects that vary over time, in longitudinal data."""
