"""The fitted result that every estimator returns, its panels and its saved form."""
