"""The default backend: it reads the model and picks a method."""

from functools import partial

from imprel.backends.backend import Backend, Grid
from imprel.backends.budget import Budget
from imprel.backends.problem import Problem
from imprel.backends.result import Band
from imprel.backends.sampling import choice
from imprel.backends.sampling.band import (
    band_by_levels,
    band_by_sampling,
    needs_levels,
    refuse_searched_tails,
)
from imprel.backends.sampling.driver import BISECTIONS, solver
from imprel.backends.sampling.mean import mean_by_sampling
from imprel.backends.sampling.points import ShiftedSobol
from imprel.backends.settings import Settings


def _cdf(problem: Problem, settings: Settings, budget: Budget, grid: Grid) -> Band:
    if needs_levels(grid) and not refuse_searched_tails(problem, "cdf"):
        return band_by_levels(choice.estimate, problem, settings, budget, grid)
    return band_by_sampling(ShiftedSobol, choice.estimate, problem, settings, budget, grid)


BACKEND = Backend(
    "auto",
    "Picks a method for each bound, and says which and why.",
    solve=solver(choice.estimate),
    mean=partial(mean_by_sampling, ShiftedSobol),
    cdf=_cdf,
    options=(BISECTIONS,),
)
