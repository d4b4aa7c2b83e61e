"""Formulas as a shared graph, and their values, enclosures and derivatives."""
