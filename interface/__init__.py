"""Bounds on the probability of failure when distributions are only partly known."""
