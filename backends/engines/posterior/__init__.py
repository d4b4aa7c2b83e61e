"""Samples of a posterior: particles find where it lies, and importance sampling weighs it."""
