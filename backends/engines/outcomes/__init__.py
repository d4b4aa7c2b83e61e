"""Weighted samples of a quantity, before or after observing, for its mean and its CDF."""
