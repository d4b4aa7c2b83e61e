"""Estimators that sample standard normal space."""
