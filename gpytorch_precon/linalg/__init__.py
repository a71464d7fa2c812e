"""Nugget rules, the scaled operator and the factorizations."""
