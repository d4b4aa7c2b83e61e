"""Interval Monte Carlo and quasi-Monte Carlo, which count the boxes that fail."""
