"""Effects that vary over space, each at its own scale."""
