"""The hosts' own tests, run from the installed packages with our optimizer swapped in."""
