"""Methods that turn a model IR into a result."""
