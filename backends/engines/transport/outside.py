"""Weighted samples of the variables that an unknown copula does not join."""

import math
from collections.abc import Collection

import numpy as np

from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.failure_density import failure_density
from imprel.backends.engines.transport.cells import Outside
from imprel.backends.numerics.mixture import Component, Mixture
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.compiler.arrays import Floats


class Sampler:
    def __init__(self, instance: Instance, members: Collection[int], job: Job) -> None:
        self._instance, self._job = instance, job
        labels = instance.problem.rows.items()
        self.rows = [
            row
            for label, row in labels
            if not (isinstance(label, tuple) and not set(members).isdisjoint(label[0]))
        ]
        origin = np.zeros(len(self.rows))
        self._wide = Component(origin, math.sqrt(1 + 6 / max(len(origin), 1)))
        self._mixture = Mixture([Component(origin), self._wide], [0.7, 0.3])
        self._known: Mixture | None = None

    def aim(self, side: Side) -> None:
        """At where the others fail if the joined variables are independent, for a start."""
        if self.rows and self._instance.problem.affords_checks:
            event = Event(self._instance, side, self._job.budget)
            self._known = failure_density(event, self.rows, self._job.stream.generator())
        if self._known:
            self._mixture = Mixture.blend((self._known, 0.5), (self._mixture, 0.5))

    def adapt(self, sample: Outside, costs: Floats) -> None:
        """To the samples that fail under the copula found so far."""
        if self.rows and (weights := sample.weights * costs).any():
            refitted = self._mixture.refit(sample.normals[self.rows], weights)
            kept = [(each, 0.1) for each in (self._known, Mixture([self._wide], [1])) if each]
            self._mixture = Mixture.blend((refitted, 0.8), *kept)

    def draw(self, count: int, replicates: int, label: str) -> Outside:
        if not self.rows:
            return Outside(np.zeros((self._instance.dimension, 1)), np.ones(1))
        generator = self._job.stream.branch(label).generator()
        uniforms = ShiftedSobol(len(self.rows) + 1, replicates, generator).next(count // replicates)
        points = self._mixture.draw(uniforms[0], to_normal(uniforms[1:]))
        normals = np.zeros((self._instance.dimension, count))
        normals[self.rows] = points
        return Outside(normals, self._mixture.weights(points) / count)
