"""Enclosures of probabilities that narrow step by step, and the rules that combine them."""
