"""One module for each method of ``svcqr fit``, named after it and defining ``command``."""
