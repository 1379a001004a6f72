"""The declaration of a model, its objective, and the proof that a solution is optimal."""
