"""Standard errors, bootstraps, prediction intervals and diagnostics."""
