"""The user's functions, bounds, constraints and units, and the conditions for a minimum."""
