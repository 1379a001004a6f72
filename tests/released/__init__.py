"""What the releases made public, and the tests that it still works."""
