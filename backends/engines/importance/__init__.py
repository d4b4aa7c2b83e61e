"""Importance sampling: finds where an integrand lies, and samples it there."""
