"""Tables, formulas and saved fits."""
