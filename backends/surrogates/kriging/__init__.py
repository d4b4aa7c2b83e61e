"""Adaptive Kriging: both bounds from few runs of an expensive limit state."""
