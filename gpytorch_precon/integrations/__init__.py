"""Thin adapters for other tools. Each needs its host, which is an optional extra."""
