"""How much some rows can show: the rules that the mixed model and every method for errors share."""
