"""Syntax tree to an immutable model IR, with its laws, copulas and evaluators."""
