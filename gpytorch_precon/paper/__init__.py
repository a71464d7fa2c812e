"""The experiments of Marchildon and Zingg, and the command line."""
