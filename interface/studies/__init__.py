"""Many solves, one answer: comparisons, sensitivities, sweeps and designs."""
