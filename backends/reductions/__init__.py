"""Each turns a query into simpler ones for an engine, and maps their answers back."""
