"""Estimates an event by its structure: each mode by itself, and then the whole."""
