"""The problem as the user gave it: numbers, functions, constraints and units."""
