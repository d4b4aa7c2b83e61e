"""The search over parameters for the least and the greatest probability."""
