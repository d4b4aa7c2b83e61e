"""The backends that rest on linear programs."""
