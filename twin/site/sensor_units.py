"""The units that sensors report in, as people spell them."""

import re
import unicodedata

from twin.network.units import FLOW_UNITS, FOOT, PRESSURE_UNITS
from twin.site.sensors import FLOW_KINDS, SensorKind

_BAR = 1e5 / 9806.65

_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": FOOT}
_PRESSURES = {
    **_LENGTHS,
    "bar": _BAR,
    "mbar": _BAR / 1e3,
    "kPa": _BAR / 100,
    "MPa": _BAR * 10,
    "kgf/cm2": 10.0,
    "psi": PRESSURE_UNITS["PSI"],
}
_FLOWS = {
    "m3/s": 1.0,
    "m3/min": 1 / 60,
    "m3/h": FLOW_UNITS["CMH"],
    "m3/d": FLOW_UNITS["CMD"],
    "L/s": FLOW_UNITS["LPS"],
    "L/min": FLOW_UNITS["LPM"],
    "L/h": FLOW_UNITS["CMH"] / 1e3,
    "ML/d": FLOW_UNITS["MLD"],
    **FLOW_UNITS,
}
_SYNONYMS = {
    **dict.fromkeys(("mh2o", "mwc", "mca", "meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("feet", "fth2o"), "ft"),
    **dict.fromkeys(("percent", "pct", "%open"), "%"),
    **dict.fromkeys(("", "1", "ratio", "relative", "none"), "-"),
    "barg": "bar",
    "psig": "psi",
    "gal/min": "gpm",
    "ft3/s": "cfs",
}


def units_of(kind: SensorKind) -> dict[str, float]:
    if kind in FLOW_KINDS:
        return _FLOWS
    if kind is SensorKind.OPENING:
        return {"%": 1.0, "fraction": 100.0}
    if kind in (SensorKind.SPEED, SensorKind.STATUS):
        return {"-": 1.0, "fraction": 1.0, "%": 0.01}
    return _PRESSURES


def unit_size(written: str, kind: SensorKind) -> float | None:
    if kind is SensorKind.STATUS:
        return 1.0  # whatever it is called, zero is shut
    plain = re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", written).lower())
    plain = re.sub(r"/(s|min|h|d)(ec|econd|ute|r|our|ay)$", r"/\1", plain)
    sizes = {name.lower(): size for name, size in units_of(kind).items()}
    return sizes.get(_SYNONYMS.get(plain, plain))
