"""Adaptive importance sampling and line sampling."""
