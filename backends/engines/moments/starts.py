"""Starts for the alternation, from a search that moves every variable's distribution at once.

Near a step, no variable can gain while the others stay, so the alternation stops wherever it
starts. Here differential evolution searches the canonical distributions of all the variables
together. It keeps a population for each failure mode, for each peak among the symmetric
distributions, and for some random starts.
"""

import math
from collections.abc import Sequence

import numpy as np

from imprel.backends.core.problem import Problem
from imprel.backends.engines.moments.joint_gain import JointGain
from imprel.compiler.arrays import Floats

MOST_SAMPLES = 2048
# For each stage: its samples, the share of the populations that go on to it, and the share of the
# margin at the means within which a near miss counts. Few samples allow for thousands of trials.
_STAGES = (
    (64, 1.0, 0.3),
    (64, 1.0, 0.08),
    (128, 0.7, 0.02),
    (256, 0.5, 0.005),
    (512, 0.3, 0.0),
    (MOST_SAMPLES, 0.1, 0.0),
)
# For each coordinate, where calls are so cheap that they set no limit.
_MOST_TRIALS = 30_000
_FEWEST_TRIALS = 200
# Every mode is searched, and this many of the results go on.
_MOST_MODES = 6
# The alternation may yet lift a start above one that is better by this share.
_RIVAL = 0.4
# As coordinates: from a point at the mean, by steps of a tenth, to one 1e7 scales away.
_RADII = np.concatenate([[1e-10, 0.02], np.arange(0.1, 4, 0.1), np.arange(4, 17, 0.5)])


class JointSearch:
    def __init__(self, gain: JointGain, generator: np.random.Generator) -> None:
        self.gain = gain
        self._generator = generator

    def glance(self, work: float, known: Sequence[Floats]) -> tuple[float, Floats]:
        """A quick estimate of the greatest gain, and its coordinates."""
        whole, size = self.gain.whole, 4 + 2 * self.gain.edges[-1]
        self.gain.use(_STAGES[3][0])
        groups = [self._around(each, size) for each in (*known, *self._symmetric_peaks(4)[:1])]
        groups += [self._scattered(guide, size, 4 * size) for guide in [whole, *self.gain.modes]]
        points = np.concatenate(groups, axis=1)
        population = points[:, None, np.argsort(-self.gain.at(points))[:size]]
        generations = int(min(self.gain.trials(work) / size / 2, 15))
        found = [self._evolve(population, [whole], slack, generations) for slack in (0.05, 0.0)]
        gains = self.gain.at(np.concatenate(found, axis=1))
        return float(gains.max()), found[gains.argmax()][:, 0]

    def _by_modes(self, trials: float, size: int) -> list[Floats]:
        """The best populations of those that each search one mode, blind to all the others."""
        guides = self.gain.modes * max(_MOST_MODES // max(len(self.gain.modes), 1), 1)
        if not guides:
            return []
        count = int(trials / 4 / len(guides))
        population = np.stack([self._scattered(each, size, count) for each in guides], axis=1)
        generations = int(np.clip(count / size, 4, 10 * self.gain.edges[-1]))
        for slack in (0.2, 0.01, 0.0):
            best = self._evolve(population, guides, slack, generations)
        population[:, :, 0] = best
        return [population[:, each] for each in np.argsort(-self.gain.at(best))[:_MOST_MODES]]

    def run(self, work: float, known: Sequence[Floats]) -> list[Floats]:
        """The best points of populations that ended apart, in order, for about so many calls."""
        whole, dimension = self.gain.whole, self.gain.edges[-1]
        self.gain.use(_STAGES[0][0])
        centres = [*known, *self._symmetric_peaks(1)]
        trials = min(self.gain.trials(work), _MOST_TRIALS * dimension)
        # With many combinations of atoms, even the last stage must afford some trials.
        most = 1 << int(math.log2(max(trials / _FEWEST_TRIALS, 1) * _STAGES[0][0]))
        size = int(np.clip(math.sqrt(trials) / 8, 8, 8 + 4 * dimension))
        count = int(np.clip(trials / size / 120, 6, 40))
        groups = [self._around(each, size) for each in centres] + self._by_modes(trials / 3, size)
        groups += [self._scattered(whole, size, int(trials / 8 / count)) for _ in range(count)]
        population = np.stack(groups, axis=1)
        best, gains = population[:, :, 0].copy(), np.zeros(len(groups))
        alive = np.arange(len(groups))
        for samples, share, slack in _STAGES:
            kept = np.argsort(-gains[alive])[: math.ceil(share * len(groups))]
            population, alive = population[:, kept], alive[kept]
            self.gain.use(min(samples, most))
            gains = self.gain.at(best)
            if self.gain.unbeatable and (samples == MOST_SAMPLES or not self.gain.goal.axes):
                break
            own = [whole] * len(alive)
            generations = min(self.gain.trials(work), trials) / len(_STAGES) / size / len(alive)
            tops = self._evolve(
                population, own, slack, int(np.clip(generations, 2, 10 * dimension))
            )
            better = (seen := self.gain.at(tops)) > gains[alive]
            best[:, alive[better]], gains[alive[better]] = tops[:, better], seen[better]
        order = np.argsort(-gains)
        apart = ~np.isclose(gains[order[1:]], gains[order[:-1]], rtol=3e-3, atol=0)
        close = np.isclose(gains[order], gains.max(), rtol=_RIVAL, atol=0)
        return list(best.T[order[np.append(True, apart & close[1:])]])

    def _around(self, centre: Floats, size: int) -> Floats:
        return centre[:, None] + 0.3 * self._spread(size) * (np.arange(size) > 0)

    def _spread(self, count: int) -> Floats:
        return self._generator.standard_normal((self.gain.edges[-1], count))

    def _signs(self, count: int) -> Floats:
        """For each variable, the side of its mean on which the gain is greater, or else either."""
        ways = np.array(
            [self.gain.goal.problem.range.directions[at] or 0 for at in self.gain.families]
        )
        either = self._generator.choice([-1.0, 1.0], (len(ways), count))
        return np.where(ways[:, None], -self.gain.goal.end * ways[:, None], either)

    def _symmetric_peaks(self, stride: int) -> list[Floats]:
        """With all points equally far out, there is a peak for each number that must be reached."""
        ways, radii = self.gain.goal.problem.range.directions, _RADII[::stride]
        lines = np.full((self.gain.edges[-1], 2, len(radii)), 2.0)
        for row, at, sign in zip(
            self.gain.edges, self.gain.families, self._signs(1)[:, 0], strict=False
        ):
            signs = np.array([[sign], [sign]] if ways[at] else [[1.0], [-1.0]])
            lines[row] = signs * radii
            if self.gain.families[at].dimension > 1:
                # An interval mean goes to the side of the point, and any other moment to its top.
                lines[row + 1, 0] = 2 * signs[0]
        gains = self.gain.score(lines, [self.gain.whole] * 2)[0]
        beside = np.pad(gains, ((0, 0), (1, 1)), constant_values=-np.inf)
        peaks = np.flatnonzero((gains > beside[:, :-2]) & (gains >= beside[:, 2:]))
        _, distinct = np.unique(-gains.ravel()[peaks], return_index=True)
        return list(lines.reshape(len(lines), -1).T[peaks[distinct[:4]]])

    def _scattered(self, guide: Problem, size: int, count: int) -> Floats:
        """The best of some random points. In half of them, some variables are equally far out."""
        count = max(count, size)
        points, generator, half = 2 * self._spread(count), self._generator, count // 2
        chosen = generator.random((len(self.gain.families), half)) < generator.uniform(0.3, 1, half)
        shared = self._signs(half) * generator.choice(_RADII, half)
        rows = self.gain.edges[:-1]
        points[rows, :half] = (
            np.where(chosen, shared, points[rows, :half] / 8) + points[rows, :half] / 100
        )
        return points[:, np.argsort(-self.gain.score(points[:, None], [guide])[0][0])[:size]]

    def _evolve(
        self, population: Floats, guides: Sequence[Problem], slack: float, generations: int
    ) -> Floats:
        """Improves the populations in place, and gives the best point that each has seen."""
        generator, (_, count, size) = self._generator, population.shape
        rows = np.arange(count)
        slacks = [slack * self.gain.central_margin(guide) if slack else 0.0 for guide in guides]
        gains, fitness = self.gain.score(population, guides, slacks)
        best, best_gains = population[:, rows, gains.argmax(axis=1)], gains.max(axis=1)
        for _ in range(generations):
            if self.gain.unbeatable:
                break
            # Each point steps towards one of the best, and along the difference of two others.
            top = generator.integers(max(size // 4, 2), size=(count, size))
            leaders = np.argsort(-fitness)[rows[:, None], top]
            first = generator.integers(size, size=(count, size))
            second = (first + generator.integers(1, size, size=(count, size))) % size
            leader, one, other = (
                population[:, rows[:, None], at] for at in (leaders, first, second)
            )
            steps = generator.uniform(0.4, 1, (count, size)) * (leader - population + one - other)
            crossover = generator.choice([0.5, 1, 1], (count, size))
            moving = generator.random(population.shape) < crossover
            trial = np.clip(population + moving * steps, -25, 25)
            gains, scores = self.gain.score(trial, guides, slacks)
            kept = scores >= fitness
            population[:, kept], fitness[kept] = trial[:, kept], scores[kept]
            better = gains.max(axis=1) > best_gains
            best[:, better] = trial[:, rows, gains.argmax(axis=1)][:, better]
            best_gains = np.maximum(best_gains, gains.max(axis=1))
        return best
