"""The proof of a solution: a feasible dual point, and the bound that it gives. It reads a ``Declaration`` only."""
