"""Stand-ins for a problem that have its solution, in numbers that a solver can work with."""
