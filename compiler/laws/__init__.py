"""The laws of variables: each gives an interval for every standard normal score."""

from imprel.compiler.laws.base import ArgumentRanges, Form, ImpossibleError, Law, RandomSet
from imprel.compiler.laws.families import FAMILIES
from imprel.compiler.laws.family import unit_power
from imprel.compiler.laws.family_law import FamilyLaw
from imprel.compiler.laws.moments import MomentsLaw
from imprel.compiler.laws.random_sets import IntervalLaw

__all__ = [
    "FAMILIES",
    "ArgumentRanges",
    "FamilyLaw",
    "Form",
    "ImpossibleError",
    "IntervalLaw",
    "Law",
    "MomentsLaw",
    "RandomSet",
    "unit_power",
]
