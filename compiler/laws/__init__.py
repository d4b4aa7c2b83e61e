"""The laws of single variables, as functions of a standard normal score."""
