"""A density that covers the failures of an event, for methods that draw their own samples."""

from collections.abc import Sequence

import numpy as np

from imprel.backends.core.certificate import if_impossible
from imprel.backends.core.event import Event
from imprel.backends.engines.importance.proposal import SamplingSpace, survey, unit_mixture
from imprel.backends.numerics.mixture import Component, Mixture, fit

# Enough for subset simulation to find the regions, which is all that is asked of it here.
_SAMPLES, _MOST_CENTRES = 512, 16


def failure_density(
    event: Event, axes: Sequence[int | None], generator: np.random.Generator
) -> Mixture | None:
    """Over these axes, where None is one that the event lacks. None if no failure is found."""
    if if_impossible(event.instance, event.side):
        return None
    found = survey(event, _SAMPLES, generator)
    if not found.centres.size:
        return None
    own = [at for at, axis in enumerate(axes) if axis is not None]
    rows = [axis for axis in axes if axis is not None]
    centres = np.zeros((len(axes), min(found.centres.shape[1], _MOST_CENTRES)))
    failures = np.zeros((len(axes), found.failures.shape[1]))
    if len(own) < len(axes):
        failures = generator.standard_normal(failures.shape)
    centres[own], failures[own] = found.centres[rows, :_MOST_CENTRES], found.failures[rows]
    mixture = unit_mixture(SamplingSpace(None), centres)
    if failures.shape[1] < 20:
        return mixture
    whole = fit(failures, np.ones(failures.shape[1]), Component(np.zeros(len(failures))))
    return Mixture.blend((mixture, 0.6), (Mixture([whole], [1]), 0.4))
