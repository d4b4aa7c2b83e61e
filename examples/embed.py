"""A model inside a Python program, with one of the program's functions as its black box.

Run it as `python embed.py`, or as `python embed.py comparison.png` to draw the comparison too.
"""

import sys

import imprel

MODEL = """
extern tip_deflection(F: kN increasing, L: m increasing) -> mm

F ~ pbox(normal(mean=[9.5, 10.5], sd=1.5)) kN
L ~ interval(2.95, 3.05) m

limit serviceability = 7 mm - tip_deflection(F, L)
"""


def tip_deflection(force, length):
    """A cantilever. A finite element model would be called in just the same way."""
    stiffness = 16_000  # EI, in kN m^2
    return 1000 * force * length**3 / (3 * stiffness)


def main():
    model = imprel.parse(MODEL, functions={"tip_deflection": tip_deflection})
    print(model, end="\n\n")

    # A black box's runs are spent only within a stated budget, which holds for each backend.
    comparison = model.compare(["mc", "qmc", "importance"], max_calls=80_000, precision=0.1, seed=1)
    print(comparison, end="\n\n")
    print(comparison["importance"].verdict(max_pf=0.25))
    if len(sys.argv) > 1:
        comparison.plot(sys.argv[1])


# Worker processes import this file again, and must not start the analysis again.
if __name__ == "__main__":
    main()
