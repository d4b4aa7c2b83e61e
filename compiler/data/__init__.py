"""Observations: read from files as people save them, and summed up as statistics and fits."""
