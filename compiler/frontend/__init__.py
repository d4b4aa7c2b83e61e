"""Names, units and checks: from a syntax tree to the model IR."""
