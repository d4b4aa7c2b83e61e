"""Bounds over every distribution that has the stated moments."""
