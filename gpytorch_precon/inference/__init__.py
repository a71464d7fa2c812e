"""Immutable data, the prior, the factorized system and its predictions, on plain tensors."""
