"""Branch and bound over cells of standard normal space."""
