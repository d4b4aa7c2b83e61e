"""Distributions of single quantities, held between two staircases, and their arithmetic."""
