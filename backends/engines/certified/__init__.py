"""Enclosures that must hold each bound, found with no sampling and no local search."""
