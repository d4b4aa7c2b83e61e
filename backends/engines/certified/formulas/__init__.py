"""The event of a bound as a formula in standard normal scores, and its rewriting."""
