"""Dependence, as a map from independent to dependent standard normal scores."""
