"""Bounds over every copula: transport on cells, rearrangement of sums, and systems."""
