"""The local optimizer and its SciPy front."""
