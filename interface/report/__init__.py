"""One self-contained page about a model and its results."""
