"""Each answers the queries that nothing reduces, at fixed values of the parameters."""
