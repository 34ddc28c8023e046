"""Parses units, alone or within a column's name, and converts values to the unit of a scenario key."""

import re
import unicodedata
from typing import NamedTuple

from plant_models.series import HOUR_NS, Array, Times
from sim.formatting import quote
from sim.readers.messages import INCOMPATIBLE_UNIT, KeyHint, file_error


class Unit(NamedTuple):
    """A unit, and its conversion to a base unit: `value × factor + shift`."""

    name: str
    base: str
    """The base unit: a key of `_BASE_UNITS`, or "other" for a unit that no scenario key takes."""
    factor: float = 1.0
    shift: float = 0.0
    per_interval: bool = False
    """Whether it is an amount, such as kWh, which is divided by the interval's hours to give a rate."""
    multiplier: float = 1.0
    """The 0.1 in "0.1 °C". It is applied as the cells are read, and is no part of `convert`."""

    def convert(self, values: Array, durations_ns: Times) -> Array:
        """Return values in the base unit."""
        converted = values * self.factor + self.shift
        if self.per_interval:
            return converted / (durations_ns / HOUR_NS)
        return converted

    def is_equivalent(self, other: "Unit") -> bool:
        """Return whether another unit differs from this one in its name at most."""
        return self == other._replace(name=self.name)

    def contradicts(self, other: "Unit") -> bool:
        """Return whether another unit measures the same quantity on another scale, as W and kW do."""
        same_quantity = (self.base, self.per_interval) == (other.base, other.per_interval)
        return same_quantity and (self.factor, self.shift) != (other.factor, other.shift)


class _BaseUnit(NamedTuple):
    quantity: str
    examples: tuple[str, ...]


_BASE_UNITS = {
    "kW": _BaseUnit("power or energy", ("kW", "W", "kWh", "Wh")),
    "price": _BaseUnit("a price", ("EUR/MWh", "EUR/kWh", "c/kWh")),
    "°C": _BaseUnit("a temperature", ("°C", "°F", "K")),
    "kg/kWh": _BaseUnit("a carbon intensity", ("g/kWh", "kg/kWh")),
    "m/s": _BaseUnit("a speed", ("m/s", "km/h", "mph", "kn")),
    "W/m²": _BaseUnit("irradiance", ("W/m²", "Wh/m²")),
    "1": _BaseUnit("a plain number", ("1", "%")),
}
_DIMENSIONLESS = Unit("1", "1")

_IN_KWH = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "GWh": 1e6}
_IN_KG = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237, "lbs": 0.45359237}
_IN_WH_PER_M2 = {"Wh/m²": 1, "kWh/m²": 1e3, "J/m²": 1 / 3600, "kJ/m²": 1 / 3.6, "MJ/m²": 1e3 / 3.6}
_UNITS = [
    *(Unit(name[:-1], "kW", factor) for name, factor in _IN_KWH.items()),
    *(Unit(name, "kW", factor, per_interval=True) for name, factor in _IN_KWH.items()),
    *(Unit(name, "W/m²", factor, per_interval=True) for name, factor in _IN_WH_PER_M2.items()),
    Unit("J/cm²", "W/m²", 1e4 / 3600, per_interval=True),
    Unit("W/m²", "W/m²"),
    Unit("kW/m²", "W/m²", 1e3),
    Unit("kWh/m²/day", "W/m²", 1e3 / 24),
    Unit("MJ/m²/day", "W/m²", 1e6 / 86400),
    Unit("°C", "°C"),
    Unit("°F", "°C", 5 / 9, -160 / 9),
    Unit("K", "°C", 1, -273.15),
    Unit("m/s", "m/s"),
    Unit("km/h", "m/s", 1 / 3.6),
    Unit("mph", "m/s", 0.44704),
    Unit("kn", "m/s", 1852 / 3600),
    Unit("%", "1", 0.01),
    *(Unit(name, "other") for name in ("V", "A", "Hz", "Pa", "hPa", "mm", "m³", "kVA", "kvar", "kvarh")),
    *(Unit(name, "other") for name in ("varh", "kVAh", "therm")),
]
_ALIASES = {
    "W": "watt watts",
    "kW": "kilowatt kilowatts kwh/h",
    "MW": "megawatt megawatts mwh/h",
    "Wh": "watthours watt-hours",
    "kWh": "kilowatthours kilowatt-hours kwh/hh kwhe",
    "MWh": "megawatthours megawatt-hours mwhe",
    "°C": "c degc celsius degreecelsius degreescelsius oc gradc gradcelsius gradencelsius degreesc",
    "°F": "f degf fahrenheit degreesfahrenheit degreesf",
    "K": "kelvin",
    "m/s": "ms-1 mps",
    "km/h": "kmh kph",
    "mph": "mp/h",
    "kn": "kt knots",
    "W/m²": "wm-2 wm2",
    "Wh/m²": "whm-2",
    "kWh/m²/day": "kw-hr/m2/day",
}
_CENTS = r"c|ct|cts|cents?|snt|¢|p|pence|öre|øre|ore|rp|gr|eurocents?|€c(?:t|ent)?|c€"
_CURRENCIES = (
    r"[€$£¥]|euros?|dollars?|currency|kr|zł|kč|eur|usd|gbp|sek|nok|dkk|chf|pln|czk|huf|ron|bgn|aud|nzd|cad"
    r"|jpy|cny|inr|brl|zar|isk|mxn|krw|try|uah|sgd|[a-z]{1,2}\$"
)

# In "kWh x 1000" and "0.1 °C" the unit is not the one that is named.
_MULTIPLIER = re.compile(r"(?i)\b(tenths|thousands?)\b|(\bx|[×*]) ?(0[.,]0*1|10+)\b")
_MULTIPLIER_BEFORE_UNIT = re.compile(r"(?i)\b(0[.,]0*1|10+) ?(°|deg|[kMG]?Wh?\b|m/s)")
# Only a fraction is certain to be a multiplier: "10 kW" may be a rating, and "x 1000" may apply either way.
_FRACTION_OF_UNIT = re.compile(
    r"(?i)(?:[(\[]|\bin )(?:in )?(?:(?P<fraction>0[.,]0*1) ?|tenths (?:of )?(?:an? )?)(?P<unit>[^()\[\],;]+)"
)
# The joints in "priceEURPerMWh" and "load.kwh".
_WORD_JOINT = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{3})(?=Per)|(?<=[a-z]{2})\.(?=\w)")


def _lookup_key(text: str) -> str:
    """Return a unit without case, spaces, brackets or superscripts, and with "per" as a slash."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°").replace("˚", "°")).casefold()
    return re.sub(r"[\s^*·_()\[\]]", "", re.sub(r"[\s_]per[\s_]", "/", text))


_UNITS_BY_KEY = {_lookup_key(unit.name): unit for unit in _UNITS}
_UNITS_BY_KEY |= {
    alias: _UNITS_BY_KEY[_lookup_key(name)] for name, aliases in _ALIASES.items() for alias in aliases.split()
}


def parse_unit(text: str) -> Unit | None:
    """Return the unit that a whole text names, or None."""
    # Only its case tells it from MW.
    if text.strip() == "mW":
        return Unit("mW", "kW", 1e-6)
    key = _lookup_key(text)
    if key in _UNITS_BY_KEY:
        return _UNITS_BY_KEY[key]

    numerator, _, denominator = key.partition("/")
    energy = _UNITS_BY_KEY.get(denominator)
    if not energy or energy.name not in _IN_KWH:
        return None
    if mass := re.fullmatch(r"(g|kg|t|lbs?)(co2-?(eq?)?)?", numerator):
        return Unit(f"{mass[1]}/{energy.name}", "kg/kWh", _IN_KG[mass[1]] / energy.factor)
    if re.fullmatch(_CENTS, numerator):
        return Unit(f"{numerator}/{energy.name}", "price", 0.01 / energy.factor)
    if re.fullmatch(_CURRENCIES, numerator):
        currency = numerator.upper() if len(numerator) == 3 else numerator
        currency = {"€": "EUR", "£": "GBP"}.get(currency, currency)
        return Unit(f"{currency}/{energy.name}", "price", 1 / energy.factor)
    return None


def fits_name(unit: Unit, name: str) -> bool:
    """Return whether a unit from elsewhere in a file agrees with the part of a unit that a name has.

    EUR/MWh fits neither "price_cents" nor "price per kWh".
    """
    if unit.base != "price":
        return True
    words = re.findall(r"[^\W\d_]+", _WORD_JOINT.sub(" ", name).casefold())
    money, _, energy = unit.name.casefold().partition("/")
    names_cents = any(len(word) > 1 and re.fullmatch(_CENTS, word) for word in words)
    if names_cents and not re.fullmatch(_CENTS, money):
        return False
    return all(word == energy for word in words if word in ("kwh", "mwh"))


def parse_user_unit(text: str) -> Unit:
    """Return the unit that the user specified, or raise `InputError`.

    Unlike `parse_unit`, it accepts "1" and a price in any three-letter currency code.
    """
    if text.strip() in ("1", "-", ""):
        return _DIMENSIONLESS
    if unit := parse_unit(text):
        return unit
    if re.fullmatch(r"[A-Z]{3}/[kM]Wh", text):
        return Unit(text, "price", 1 / _IN_KWH[text[4:]])
    examples = ", ".join(name for base in _BASE_UNITS.values() for name in base.examples)
    raise file_error(f"the unit {quote(text)} is not known.", f"Use one such as {examples}.")


def unit_in_name(name: str) -> Unit | None:
    """Return the unit in a column's name or a title: "Power (kW)", "price_eur_mwh", "Prices in EUR/MWh"."""
    name = unicodedata.normalize("NFKC", name.replace("º", "°"))
    for match in _FRACTION_OF_UNIT.finditer(name):
        if unit := parse_unit(match["unit"]):
            return unit._replace(multiplier=float((match["fraction"] or "0.1").replace(",", ".")))
    if _MULTIPLIER.search(name):
        return None
    for bracketed in reversed(re.findall(r"[(\[](?:in )?([^()\[\]]+)[)\]]", name)):
        if (unit := parse_unit(bracketed)) and not _is_phase_letter(bracketed, name):
            return unit
    if _MULTIPLIER_BEFORE_UNIT.search(name):
        return None
    name = re.sub(r"[(\[][AC][)\]]", "", name)
    return _unit_in_words(name) or _unit_in_words(_WORD_JOINT.sub(" ", name))


def conflicting_unit_in_name(name: str) -> Unit | None:
    """Return a unit that contradicts the one in a name's last brackets, as kW does in "power_kw (W)"."""
    match = re.fullmatch(r"(?P<rest>.+)[(\[](?P<last>[^()\[\]]+)[)\]]", name)
    # In "Roof 10 kW (W)" the first unit belongs to a rating.
    if not match or re.search(r"(?i)\d ?[kM]?W", match["rest"]):
        return None
    last = parse_unit(match["last"])
    first = _unit_in_words(match["rest"])
    return first if first and last and first.contradicts(last) else None


def _is_phase_letter(bracketed: str, name: str) -> bool:
    """Return whether a bracketed A or C names a phase, as in "Energy Wh (A)", and not amperes or Celsius."""
    if bracketed not in ("A", "C") or re.search(r"(?i)current|strom|temp", name):
        return False
    return re.search(r"(?i)power|energy|voltage|\bk?Wh?\b", name) is not None


def _unit_in_words(name: str) -> Unit | None:
    # A slash does not split words: "kWh" is not the unit of "kWh/m3".
    pieces = re.split(r"[\s_,;:()\[\]]+|(?<=[a-z]{3})(?=[kKM]Wh?$|EUR)", re.sub(r"\s*/\s*", "/", name))
    words = [piece.strip(".") for piece in pieces if piece]
    for length in (3, 2, 1):
        for start in range(len(words) - length, -1, -1):
            phrase = words[start : start + length]
            unit = _parse_phrase(phrase)
            if unit and _is_meant_as_unit(unit, phrase, words[:start], words[start + length :], name):
                return unit
    return None


def _parse_phrase(phrase: list[str]) -> Unit | None:
    """Parse up to three words, such as "kW", "eur mwh", "deg c" or "m per s"."""
    terms = phrase
    if len(phrase) == 3:
        if phrase[1].casefold() != "per":
            return None
        terms = [phrase[0], phrase[2]]
    return parse_unit("/".join(terms)) or parse_unit("".join(phrase))


def _is_meant_as_unit(unit: Unit, phrase: list[str], before: list[str], after: list[str], name: str) -> bool:
    """Return whether words that parse as a unit are meant as one, unlike the C in "Phase C"."""
    previous_word = before[-1] if before else ""
    next_word = after[0] if after else ""
    if "per" in (previous_word.casefold(), next_word.casefold()):
        return False
    if unit.base == "kW" and re.search(r"(?i)price|preis|hinta|pris|prix|cost|tariff?\b|co2", name):
        return False
    if len(phrase) > 1:
        return unit.base not in ("kW", "other")
    if len(phrase[0]) > 1:
        return unit.base != "other" or not after

    # A single character counts only at the end of the name.
    if after:
        return False
    if unit.name == "%":
        return not previous_word.isdigit()
    is_temperature = re.search(r"(?i)temp|^t[_ ]", name) is not None
    return unit.name == "W" or (unit.base == "°C" and is_temperature)


def require_compatible_unit(unit: Unit | None, base: str, column_name: str) -> Unit:
    """Return the unit in which to read a column for a key in `base`, or raise `InputError`."""
    if base == "1":
        return unit if unit and unit.base == "1" else _DIMENSIONLESS
    example, *alternatives = _BASE_UNITS[base].examples
    hint = (KeyHint("unit", example), f" (or {', '.join(alternatives)}).")
    if unit is None:
        raise file_error(f"does not state the unit of the column {quote(column_name)}.", "Add ", *hint)
    if unit.base != base:
        raise file_error(
            f"the column {quote(column_name)} is in {unit.name}, "
            f"but this key takes {_BASE_UNITS[base].quantity}.",
            "Choose another column; or, if that unit is wrong, add ",
            *hint,
            code=INCOMPATIBLE_UNIT,
        )
    return unit
