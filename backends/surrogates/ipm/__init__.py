"""Interval predictor models: bounds from one batch of runs, with a scenario guarantee."""
