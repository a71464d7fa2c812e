"""Derivative kernels. Nothing here imports BoTorch."""
