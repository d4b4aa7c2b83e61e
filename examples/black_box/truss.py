"""A small solver for linear-elastic plane trusses, in kN and m. It needs only Python itself.

As a program, `python truss.py FILE` reads a truss and prints how far each node moves.
"""

import math
import sys

STEEL = 210e6


def solve(nodes, bars, held, loads):
    """The displacement (x, y) of each node, by the stiffness method.

    A bar is (node, node, modulus times area). `held` and the keys of `loads` are (node, axis).
    """
    free = [(node, axis) for node in nodes for axis in (0, 1) if (node, axis) not in held]
    row_of = {freedom: row for row, freedom in enumerate(free)}
    system = [[0.0] * len(free) + [loads.get(freedom, 0.0)] for freedom in free]
    for first, second, rigidity in bars:
        if rigidity <= 0:
            raise ValueError(f"the bar from {first} to {second} has no stiffness")
        length = math.dist(nodes[first], nodes[second])
        stretch = [
            (row_of[node, axis], sign * (nodes[second][axis] - nodes[first][axis]) / length)
            for node, sign in ((first, -1), (second, 1))
            for axis in (0, 1)
            if (node, axis) in row_of
        ]
        for row, along_row in stretch:
            for column, along_column in stretch:
                system[row][column] += rigidity / length * along_row * along_column
    moved = dict(zip(free, _eliminate(system), strict=True))
    return {node: (moved.get((node, 0), 0.0), moved.get((node, 1), 0.0)) for node in nodes}


def _eliminate(system):
    """Gauss-Jordan. The stiffness of a stable truss is positive definite, so no pivoting."""
    smallest = 1e-12 * max(row[at] for at, row in enumerate(system))
    for at, pivot in enumerate(system):
        if pivot[at] <= smallest:
            raise ValueError("the truss is a mechanism")
        for row in system:
            if row is not pivot and row[at]:
                factor = row[at] / pivot[at]
                row[at:] = [a - factor * b for a, b in zip(row[at:], pivot[at:], strict=True)]
    return [row[-1] / row[at] for at, row in enumerate(system)]


def bridge_deflection(*loads):
    """The midspan deflection of a Warren truss, 16 m by 2 m, loaded at its seven inner joints."""
    nodes = {node: (float(node), 2.0 * (node % 2)) for node in range(17)}
    chords = [(node, node + 2, STEEL * 69e-4) for node in range(15)]
    diagonals = [(node, node + 1, STEEL * 20.5e-4) for node in range(16)]
    forces = {(2 * joint, 1): -load for joint, load in enumerate(loads, 1)}
    return -solve(nodes, chords + diagonals, {(0, 0), (0, 1), (16, 1)}, forces)[8][1]


def panel_drift(p1, p2, p3, p4, *areas):
    """The drift of the top right corner of a cross-braced square panel, 1 m wide.

    Each top corner is pushed to the right (p1, p2) and lifted (p3) or pressed down (p4).
    """
    nodes = {1: (0.0, 0.0), 2: (1.0, 0.0), 3: (1.0, 1.0), 4: (0.0, 1.0)}
    ends = [(1, 2), (2, 3), (3, 4), (4, 1), (1, 3), (2, 4)]
    bars = [(*pair, STEEL * area) for pair, area in zip(ends, areas, strict=True)]
    forces = {(4, 0): p1, (3, 0): p2, (4, 1): p3, (3, 1): -p4}
    return solve(nodes, bars, {(1, 0), (1, 1), (2, 1)}, forces)[3][0]


def main(path):
    nodes, bars, held, loads = {}, [], set(), {}
    with open(path, encoding="utf-8") as file:
        for line in file:
            match line.partition("#")[0].split():
                case ["node", node, x, y]:
                    nodes[node] = (float(x), float(y))
                case ["bar", first, second, area]:
                    bars.append((first, second, STEEL * float(area)))
                case ["pin", node]:
                    held |= {(node, 0), (node, 1)}
                case ["load", node, x, y]:
                    loads |= {(node, 0): float(x), (node, 1): float(y)}
                case [_, *_]:
                    sys.exit(f"cannot read this line: {line}")
    for node, (x, y) in solve(nodes, bars, held, loads).items():
        print(f"node {node} x = {x!r}\nnode {node} y = {y!r}")


if __name__ == "__main__":
    main(sys.argv[1])
