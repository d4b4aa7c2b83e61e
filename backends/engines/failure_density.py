"""A density that covers the failures of an event, for methods that draw their own samples."""

from collections.abc import Sequence

import numpy as np

from imprel.backends.core.certificate import if_impossible
from imprel.backends.core.event import Event
from imprel.backends.engines.importance.proposal import SamplingSpace, survey, unit_mixture
from imprel.backends.numerics.mixture import Component, Mixture, fit

# Enough for subset simulation to find the regions, which is all that is asked of it here.
_SAMPLES = 512


def failure_density(
    event: Event, axes: Sequence[int], generator: np.random.Generator
) -> Mixture | None:
    """Over these axes of standard normal space. None if no failure is found."""
    if if_impossible(event.instance, event.side):
        return None
    found = survey(event, _SAMPLES, generator)
    if not found.centres.size:
        return None
    mixture = unit_mixture(SamplingSpace(None), found.centres[axes, :16])
    failures = found.failures[axes, :]
    if failures.shape[1] < 20:
        return mixture
    whole = fit(failures, np.ones(failures.shape[1]), Component(np.zeros(len(failures))))
    return Mixture.blend((mixture, 0.6), (Mixture([whole], [1]), 0.4))
