"""Timings and long statistical studies. `python -m benchmarks` reruns them."""
