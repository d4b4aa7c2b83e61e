"""Distances between points, and turns of the space that they lie in."""

import numpy as np

from imprel.compiler.arrays import Floats


def reflect(direction: Floats, points: Floats) -> Floats:
    """The Householder reflection that swaps the first axis with a unit direction."""
    mirror = direction.copy()
    mirror[0] -= 1
    size = mirror @ mirror
    if size < 1e-12:
        return points
    return points - np.outer(mirror * (2 / size), mirror @ points)


def squared_distances(first: Floats, second: Floats) -> Floats:
    """Between each column of one array and each column of the other."""
    squares = (-2 * first).T @ second
    squares += (first * first).sum(axis=0)[:, None]
    squares += (second * second).sum(axis=0)
    return np.maximum(squares, 0, out=squares)


def pair_moves(size: int) -> Floats:
    """A column for a unit step along each axis and each pair of axes, as `hessian_of` needs."""
    first, second = np.triu_indices(size)
    return (np.eye(size)[first] + np.eye(size)[second] * (first != second)[:, None]).T


def hessian_of(bends: Floats, size: int) -> Floats:
    """From the second difference along each of `pair_moves`."""
    first, second = np.triu_indices(size)
    table = np.zeros((size, size))
    table[first, second] = table[second, first] = bends
    own = np.diag(table)
    return (table - own[:, None] - own) / 2 + 1.5 * np.diag(own)


def maximin(candidates: Floats, taken: Floats, count: int, least: float) -> list[int]:
    """Columns picked in turn, each the furthest from all earlier ones, down to a squared gap."""
    gaps = squared_distances(taken, candidates).min(axis=0)
    chosen: list[int] = []
    while len(chosen) < count and gaps.max(initial=0.0) > least:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, squared_distances(candidates[:, chosen[-1:]], candidates)[0])
    return chosen
