"""All that the package knows of its hosts' private insides, in one file for each host."""
