"""The families of distributions. Each module lists its own in `RECORDS`."""

import pkgutil
from collections.abc import Mapping
from importlib import import_module
from types import MappingProxyType

from imprel.compiler.laws.distributions import PreciseDistribution
from imprel.compiler.laws.family import Arguments, Family

_RECORDS: list[Family] = [
    record
    for module in pkgutil.iter_modules(__path__)
    for record in import_module(f"{__name__}.{module.name}").RECORDS
]
FAMILIES: Mapping[str, Family] = MappingProxyType(
    {each.name: each for each in sorted(_RECORDS, key=lambda each: each.name)}
)


def distribution(family: str, arguments: Arguments) -> PreciseDistribution:
    """The arguments must be possible. They may be arrays."""
    return FAMILIES[family].member(arguments)
