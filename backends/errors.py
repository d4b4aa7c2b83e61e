"""The ways in which a run can fail, other than a wrong model."""


class UsageError(ValueError):
    """An option is unknown, has a wrong value, or does not apply to this backend or model."""


class RunError(RuntimeError):
    """The model and options were right, but the run could give no result."""
