"""What one unit name means. Pint knows the names; the commonest need not wait for it to load."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any

from imprel.dsl.suggestions import listing, slip_of

# The SI base unit of each of pint's dimensions.
_BASES = {
    "[length]": "m",
    "[mass]": "kg",
    "[time]": "s",
    "[temperature]": "K",
    "[current]": "A",
    "[substance]": "mol",
    "[luminosity]": "cd",
}


@dataclass(frozen=True)
class Meaning:
    # Its size in SI base units; a fraction, so that 1000 mm is exactly 1 m.
    scale: Fraction
    # The power of each SI base unit.
    dimension: Mapping[str, Fraction | int]
    # "angle", "turn" (an angle counted in revolutions), "cycle" (a count of repeats) or "".
    rotation: str = ""


class UnitNameError(ValueError):
    def __init__(self, message: str, fix: str | None = None) -> None:
        super().__init__(message)
        self.fix = fix


def _common_units() -> dict[str, Meaning]:
    one, kilo = Fraction(1), Fraction(1000)
    prefixes = {"": one, "c": one / 100, "m": 1 / kilo, "k": kilo, "M": kilo**2, "G": kilo**3}
    metric = {
        "m": Meaning(one, {"m": 1}),
        "g": Meaning(1 / kilo, {"kg": 1}),
        "s": Meaning(one, {"s": 1}),
        "N": Meaning(one, {"kg": 1, "m": 1, "s": -2}),
        "Pa": Meaning(one, {"kg": 1, "m": -1, "s": -2}),
        "J": Meaning(one, {"kg": 1, "m": 2, "s": -2}),
        "W": Meaning(one, {"kg": 1, "m": 2, "s": -3}),
        "Hz": Meaning(one, {"s": -1}, "cycle"),
    }
    prefixed = {
        prefix + name: Meaning(factor * meaning.scale, meaning.dimension, meaning.rotation)
        for name, meaning in metric.items()
        for prefix, factor in prefixes.items()
    }
    return prefixed | {
        "K": Meaning(one, {"K": 1}),
        "rad": Meaning(one, {}, "angle"),
        "deg": Meaning(Fraction(math.pi) / 180, {}, "angle"),
        "%": Meaning(one / 100, {}),
    }


COMMON_UNITS = _common_units()

# The unit of a system whose parts differ in dimension: only the sign of its value has a meaning.
MIXED_NAME = "mixed units"

# To pint a cycle is 2*pi, which would spoil a count of load cycles.
_OWN_UNITS = {
    "cycle": Meaning(Fraction(1), {}, "cycle"),
    "cycles": Meaning(Fraction(1), {}, "cycle"),
    "°": COMMON_UNITS["deg"],
    MIXED_NAME: Meaning(Fraction(1), {MIXED_NAME: 1}),
}
_SAME = {
    "turn": ("rev", "revs"),
    "tonne": ("mt", "MT", "te", "Te"),
    "%": ("pct",),
    "rad": ("rads",),
    "cumec": ("cumecs",),
    "deg": ("degs",),
    "knot": ("kts",),
    "lb": ("lbm",),
    "psi": ("psia",),
    "bar": ("bara",),
    "kgf": ("kp",),
    "tf": ("Mp",),
    "ppm": ("microstrain", "µε", "με"),
    "oil_barrel": ("bbl", "bbls"),
}
# Engineers' names that pint lacks or reads otherwise: its `Nm` is a measure of yarn.
_PRODUCTS = {
    **{f"{force}{arm}": {force: 1, arm: 1} for force in ("N", "kN", "MN") for arm in ("m", "mm")},
    **{f"{force}cm": {force: 1, "cm": 1} for force in ("N", "kN")},
    "plf": {"lbf": 1, "ft": -1},
    "psf": {"lbf": 1, "ft": -2},
    "pcf": {"lbf": 1, "ft": -3},
    "klf": {"kip": 1, "ft": -1},
    "ksf": {"kip": 1, "ft": -2},
    "kcf": {"kip": 1, "ft": -3},
    "pli": {"lbf": 1, "in": -1},
    "pci": {"lbf": 1, "in": -3},
    "kli": {"kip": 1, "in": -1},
    "kci": {"kip": 1, "in": -3},
    "ksc": {"kgf": 1, "cm": -2},
    **{
        name: {force: 1, arm: 1}
        for short, force in (
            ("lb", "lbf"),
            ("lbf", "lbf"),
            ("lbs", "lbf"),
            ("kip", "kip"),
            ("kips", "kip"),
        )
        for arm in ("ft", "in")
        for name in (arm + short, short + arm)
    },
    "kgfm": {"kgf": 1, "m": 1},
    "tfm": {"tf": 1, "m": 1},
    "cfs": {"ft": 3, "s": -1},
    "cfm": {"ft": 3, "minute": -1},
    "fpm": {"ft": 1, "minute": -1},
    "ips": {"in": 1, "s": -1},
    "kmh": {"km": 1, "hour": -1},
    "cumec": {"m": 3, "s": -1},
    **{f"sq{name}": {name: 2} for name in ("m", "mm", "cm", "km", "ft", "in")},
    **{f"cu{name}": {name: 3} for name in ("ft", "in", "yd")},
    **{name: {same: 1} for same, names in _SAME.items() for name in names},
}
_AMBIGUOUS = {
    **dict.fromkeys(("ton", "tons"), "write `t` (1000 kg), `short_ton` or `long_ton`"),
    **dict.fromkeys(("mil", "mils"), "write `thou` for a thousandth of an inch"),
    "kn": "write `kN` or `knot`",
    "kt": "write `knot` or `kilotonne`",
    "gal": "write `US_liquid_gallon`, `imperial_gallon` or `Gal` (an acceleration)",
    **dict.fromkeys(
        ("gallon", "gallons", "gals", "gpm", "gpd", "mgd", "MGD"),
        "write `US_liquid_gallon` or `imperial_gallon`, as in `{US_liquid_gallon/min}`",
    ),
    **dict.fromkeys(
        ("kton", "ktons", "kiloton", "Mton", "megaton"),
        "write `kilotonne` or `megatonne`, or give it in `short_ton` or `long_ton`",
    ),
    **dict.fromkeys(
        ("tonf", "ton_force", "force_ton", "tsf", "tsi"),
        "write `tf` (1000 kgf), `short_ton_force` or `long_ton_force`, as in `{tf/m^2}`",
    ),
    **dict.fromkeys(("st", "ST", "lt", "LT"), "write `short_ton`, `long_ton` or `stone`"),
    **dict.fromkeys(("dwt", "DWT"), "write `t` for deadweight tonnes"),
    **dict.fromkeys(("barrel", "barrels"), "write `bbl` for the oil barrel of 42 US gallons"),
    **dict.fromkeys(
        ("psig", "barg", "kPag"),
        "write `psi`, `bar` or `kPa`, and add the atmosphere's pressure "
        "where an absolute one is needed",
    ),
    **dict.fromkeys(
        ("G", "gs"), "write `g_0` for the acceleration of gravity, `g` for grams, or `tesla`"
    ),
    **dict.fromkeys(("kft", "ftk"), "write `kipft` for a moment, or `kilofoot`"),
    **dict.fromkeys(("kin", "ink"), "write `kipin` for a moment"),
    **dict.fromkeys(("tm", "mtm"), "write `tfm` for a moment, or `{t*m}`"),
    "kgm": "write `kgfm` for a moment, or `{kg*m}`",
    **dict.fromkeys(
        ("MBtu", "MMBtu", "mBtu"), "write `kBtu` for a thousand, or `megaBtu` for a million"
    ),
    **dict.fromkeys(("Mlb", "Mlbs"), "write `klb` for a thousand, or `megapound` for a million"),
    "cps": "write `Hz` for cycles a second, or `cP` for centipoise",
    "cwt": "write `short_hundredweight` or `long_hundredweight`",
    "NM": "write `nmi` for nautical miles, or `Nm` for newton metres",
    "cms": "write `cumec` for cubic metres a second, `{cm/s}` or `cm`",
    "mcm": "write `{m^3}` with its factor, or `kilocircular_mil`",
    **dict.fromkeys(("Grad", "GRAD"), "write `deg` for degrees, or `gon` for 400ths of a turn"),
    "rd": "write `rad`, or `rod`",
}
_TEMPERATURE_SCALES = {
    **dict.fromkeys(("degC", "°C", "celsius", "degree_Celsius"), "delta_degC"),
    **dict.fromkeys(("degF", "°F", "fahrenheit", "degree_Fahrenheit"), "delta_degF"),
}
# Where each scale has its zero, in kelvins.
TEMPERATURE_ZEROS = {"delta_degC": Fraction("273.15"), "delta_degF": Fraction("459.67") * 5 / 9}
# The size of one degree, in kelvins.
_DEGREES = {"delta_degC": Fraction(1), "delta_degF": Fraction(5, 9)}
# Pint takes these for units, so that `2 e` would be a charge and `3 pa` three picoyears.
_CONSTANTS = ("pi", "eulers_number", "elementary_charge", "speed_of_light", "zeta", "ln10")
# Pint puts any prefix on any unit. A letter for a prefix is taken only on these, as listed.
_USUAL = (
    "pico",
    "nano",
    "micro",
    "milli",
    "centi",
    "deci",
    "deca",
    "hecto",
    "kilo",
    "mega",
    "giga",
    "tera",
)
_METRIC = (
    *("meter", "gram", "second", "newton", "pascal", "joule", "watt", "hertz", "kelvin"),
    *("ampere", "volt", "ohm", "farad", "henry", "coulomb", "tesla", "siemens", "weber", "mole"),
    *("liter", "bar", "watt_hour", "ampere_hour", "volt_ampere", "electron_volt", "calorie"),
    *("gray", "sievert", "becquerel", "curie", "rem", "poise", "stokes", "galileo", "darcy"),
    *("force_gram", "torr", "lumen", "lux", "candela", "molar", "byte", "bit"),
)
_PREFIXES = {
    **dict.fromkeys(_METRIC, _USUAL),
    **dict.fromkeys(("joule", "watt", "watt_hour"), (*_USUAL, "peta", "exa")),
    **dict.fromkeys(("meter", "second", "farad"), (*_USUAL, "femto")),
    **dict.fromkeys(("force_pound", "pound_force_per_square_inch", "pound"), ("kilo", "mega")),
    **dict.fromkeys(("metric_ton", "force_metric_ton"), ("kilo", "mega", "giga")),
    **dict.fromkeys(("british_thermal_unit", "revolutions_per_minute"), ("kilo",)),
    **dict.fromkeys(("meter_Hg", "meter_H2O"), ("milli", "centi")),
    "radian": ("nano", "micro", "milli", "kilo"),
    "gauss": ("milli", "kilo"),
}
_CUSTOMARY = (
    *("inch", "foot", "yard", "mile", "nautical_mile", "thou", "kip", "kip_per_square_inch"),
    *("minute", "hour", "day", "week", "month", "year", "degree", "percent", "ppm"),
    *("knot", "mile_per_hour", "kilometer_per_hour", "force_kilogram", "standard_gravity"),
    *("degree_Celsius", "degree_Fahrenheit", "standard_atmosphere", "horsepower", "gallon", "ton"),
)
_PREFIXED = ("kyr", "Myr", "mdeg", "uin", "µin", "μin")
# A symbol has no plural, except by custom.
_PLURALS = (
    "lbs",
    "kips",
    "hrs",
    "yrs",
    "secs",
    "mins",
    "kgs",
    "bars",
    "ohms",
    "days",
    "amps",
    "yds",
)
_SUGGESTED = (
    *("m", "mm", "cm", "km", "N", "kN", "MN", "Pa", "kPa", "MPa", "GPa", "kg", "s", "Hz", "kHz"),
    *("J", "kJ", "W", "kW", "K", "deg", "rad", "rpm", "bar", "in", "ft", "lbf", "kip", "psi"),
    *("ksi", "psf", "year", "day", "hour", "minute", "second", "meter", "newton", "tonne"),
    *("degree", "percent", "inch", "Nm", "kNm", "degC", "degF"),
)
_RECASED = (*_SUGGESTED, "mPa", "mN", "h", "min", "hPa", "mbar", "kips", "MW", "mW", "kWh")


def as_difference(name: str) -> str:
    """The name of a step on a temperature scale; any other name as it is."""
    return _TEMPERATURE_SCALES.get(name, name)


@lru_cache(maxsize=1024)
def meaning_of(name: str) -> Meaning:
    """Raises UnitNameError unless the name is that of a unit that only scales a number."""
    if known := COMMON_UNITS.get(name) or _OWN_UNITS.get(name):
        return known
    if name in _AMBIGUOUS:
        raise UnitNameError(f"`{name}` names more than one unit", _AMBIGUOUS[name])
    if degree := _DEGREES.get(as_difference(name)):
        return Meaning(degree, {"K": 1})
    return _product(_PRODUCTS[name]) if name in _PRODUCTS else meaning_in_pint(name)


def is_unit(name: str) -> bool:
    try:
        meaning_of(name)
    except UnitNameError:
        return False
    return True


def is_everyday(name: str) -> bool:
    """Tells a unit that engineers use from a word that pint also knows, such as `point`."""
    if not is_unit(name):
        return False
    is_listed = any(name in each for each in (COMMON_UNITS, _OWN_UNITS, _PRODUCTS, _RECASED))
    return is_listed or _reading(name)[1] in (*_PREFIXES, *_CUSTOMARY)


def _product(powers: Mapping[str, int]) -> Meaning:
    scale, rotation = Fraction(1), ""
    dimension: dict[str, Fraction | int] = {}
    for name, power in powers.items():
        meaning = meaning_of(name)
        scale, rotation = scale * meaning.scale**power, rotation or meaning.rotation
        for base, own in meaning.dimension.items():
            dimension[base] = dimension.get(base, 0) + own * power
    return Meaning(scale, dimension, rotation)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def meaning_in_pint(name: str) -> Meaning:
    registry = _registry()
    prefix, stem = _reading(name)
    # Pint takes a container as it is, without parsing the name in it.
    if registry.Quantity(0.0, registry.UnitsContainer({stem: 1})).to_root_units().magnitude != 0:
        message = f"`{name}` is a scale with an offset or a logarithm, not a multiple of a unit"
        raise UnitNameError(message, "write the number without a unit, and convert it in a formula")
    unit = registry.UnitsContainer({registry.get_name(prefix + stem): 1})
    size, root = registry.get_root_units(unit)
    dimension = {
        _BASES.get(base, base): Fraction(power).limit_denominator()
        for base, power in registry.get_dimensionality(root).items()
    }
    # Pint's root mass is the gram, and its sizes carry rounding in the last digit.
    scale = Fraction(f"{size / 1000 ** float(dimension.get('kg', 0)):.15g}")
    return Meaning(scale, dimension, _rotation(stem, str(root)))


def _reading(name: str) -> tuple[str, str]:
    """Pint's prefix and unit for a name, unless that reading is more likely an accident."""
    readings = _registry().parse_unit_name(name)
    for prefix, stem, _ in sorted(readings, key=lambda reading: bool(reading[0]))[:1]:
        constant = stem in _CONSTANTS or stem.endswith(("_constant", "_mass"))
        # `Ns` is no plural of `N`, nor `ins` of `in`.
        plural = name.endswith("s") and name not in _PLURALS and _is_plural(name, prefix, stem)
        spelled = name.startswith((prefix, "deka")) and stem not in ("percent", "number_meter")
        usual = not prefix or spelled or prefix in _PREFIXES.get(stem, ()) or name in _PREFIXED
        if stem and usual and not (constant or plural):
            return prefix, stem
    raise UnitNameError(f"`{name}` is not a unit", _hint(name))


def _is_plural(name: str, prefix: str, stem: str) -> bool:
    """Of a symbol. A word such as `inches` may have one."""
    singular = (prefix, stem, "") in _registry().parse_unit_name(name[:-1])
    return singular and not (len(name) > 4 and name.islower())


def _hint(name: str) -> str | None:
    """A name that is merely close is another unit, so only these slips are offered."""
    if (power := re.fullmatch(r"([A-Za-z]+)([2346])", name)) and is_unit(power[1]):
        return f"write `{power[1]}^{power[2]}`"
    if name in ("Ns", "kNs", "Nms", "Pas"):
        return f"write `{{{name[:-1]}*s}}` for the product, or `{name[:-1]}`"
    if others := recased(name):
        return f"did you mean {listing(others)}?"
    return slip_of(name, [each for each in _SUGGESTED if len(each) > 3])


def recased(name: str) -> list[str]:
    """Gives the common units that an uncommon name may stand for, in other letter case."""
    if name in _RECASED:
        return []
    return [each for each in _RECASED if each.lower() == name.lower()]


def _rotation(stem: str, root: str) -> str:
    if stem == "turn" or stem.startswith("revolutions_per"):
        return "turn"
    return "cycle" if stem == "hertz" else "angle" if "radian" in root else ""
