"""[OPTIONS] and [TIMES]."""

from twin.errors import quote
from twin.network.inp.fields import Fields, Sign, keyword
from twin.network.inp.sections import Row, Sections
from twin.network.model import LossFormula, Physics, Times
from twin.network.units import DAY, FLOW_UNITS, FOOT, HOUR, PRESSURE_UNITS, Units

WATER_VISCOSITY = 1.1e-5 * FOOT**2
_NARROWEST_PRESSURE_BAND = 0.1  # in the file's pressure unit

# The stems that spell each key, longest first. None marks a key that hydraulics does not use:
# water quality, and the tuning of EPANET's own iteration.
_Keys = dict[tuple[str, ...], str | None]
_OPTION_KEYS: _Keys = {
    ("DEMAND", "MULT"): "DEMAND MULTIPLIER",
    ("DEMAND", "MODEL"): "DEMAND MODEL",
    ("SPEC", "GRAV"): "SPECIFIC GRAVITY",
    ("SPEC", "VISC"): "VISCOSITY",
    ("EMIT", "EXP"): "EMITTER EXPONENT",
    ("EMIT", "BACK"): "BACKFLOW ALLOWED",
    ("BACK", "ALLOW"): "BACKFLOW ALLOWED",
    ("MINI", "PRES"): "MINIMUM PRESSURE",
    ("REQ", "PRES"): "REQUIRED PRESSURE",
    ("PRESSURE", "EXP"): "PRESSURE EXPONENT",
    ("PRESSURE",): "PRESSURE",
    ("UNIT",): "UNITS",
    ("HEADL",): "HEADLOSS",
    ("VISC",): "VISCOSITY",
    ("PATT",): "PATTERN",
    **{
        (stem,): None
        for stem in (
            "HYDR", "QUAL", "MAP", "VERI", "UNBA", "DIFF", "TOLER", "SEGM", "TRIAL", "ACCU", "HTOL",
            "QTOL", "RQTOL", "CHECKFREQ", "MAXCHECK", "DAMPLIMIT", "FLOWCHANGE", "HEADERROR",
        )
    },
}  # fmt: skip
_TIME_KEYS: _Keys = {
    ("PATT", "TIME"): "PATTERN TIMESTEP",
    ("PATT", "STAR"): "PATTERN START",
    ("REPO", "TIME"): "REPORT TIMESTEP",
    ("REPO", "STAR"): "REPORT START",
    ("HYDR", "TIME"): "HYDRAULIC TIMESTEP",
    ("RULE", "TIME"): "RULE TIMESTEP",
    ("STAR", "CLOCK"): "START CLOCKTIME",
    ("STAR", "TIME"): "START CLOCKTIME",
    ("HYDR",): "HYDRAULIC TIMESTEP",
    ("RULE",): "RULE TIMESTEP",
    ("DURA",): "DURATION",
    ("QUAL",): None,
    ("MINI",): None,
    ("STAT",): None,
}


class _Settings:
    """The last value given for each key of a section."""

    def __init__(self, section: str, keys: _Keys, sections: Sections, fields: Fields) -> None:
        self._fields = fields
        self.given: dict[str, tuple[Row, int]] = {}
        for row in sections.rows[section]:
            stems = next((stems for stems in keys if _spells(row, stems)), None)
            if stems is None:
                written = " ".join(row.fields[:-1] or row.fields)
                hint = fields.problems.suggest(written, filter(None, keys.values()))
                fields.error(row, f"unknown option {quote(written)}{hint}")
            elif (key := keys[stems]) is None:
                sections.kept[section].append(" ".join(map(as_field, row.fields)))
            elif len(row.fields) > len(stems):
                self.given[key] = (row, len(stems))
            elif key != "PATTERN":  # EPANET itself saves this one without a value
                fields.warn(row, f"{key} has no value, so the default holds")

    def number(self, key: str, default: float, sign: Sign = "positive") -> float:
        if key not in self.given:
            return default
        return self._fields.number(*self.given[key], key.lower(), sign=sign)

    def choice(self, key: str, default: str, stems: dict[str, str]) -> str:
        if key not in self.given:
            return default
        return self._fields.choice(*self.given[key], key.lower(), stems) or default

    def seconds(self, key: str) -> int:
        if key not in self.given:
            return 0
        return int(self._fields.seconds(*self.given[key], key.lower()) + 0.5)


def as_field(text: str) -> str:
    """Text in the form that reads back as one field."""
    return text if text.split() == [text] and text[0] != "[" else f'"{text}"'


def _spells(row: Row, stems: tuple[str, ...]) -> bool:
    return len(row.fields) >= len(stems) and all(
        keyword(word, (stem,)) for word, stem in zip(row.fields, stems, strict=False)
    )


def _words(*words: str) -> dict[str, str]:
    return {word: word for word in words}


def read_options(sections: Sections, fields: Fields) -> tuple[Units, Physics]:
    options = _Settings("OPTIONS", _OPTION_KEYS, sections, fields)
    flow = options.choice("UNITS", "GPM", {**_words(*FLOW_UNITS), "SI": "LPS"})
    usual_pressure = "PSI" if Units(flow).is_us else "METERS"
    pressure_stems = {**_words(*PRESSURE_UNITS), "METER": "METERS", "METRE": "METERS"}
    units = Units(
        flow,
        options.choice("PRESSURE", usual_pressure, pressure_stems),
        _bounded(options, "SPECIFIC GRAVITY", 1.0, fields),
    )
    # A large number is relative to water's viscosity; a small one is the viscosity itself.
    viscosity = options.number("VISCOSITY", 1.0)
    viscosity *= WATER_VISCOSITY if viscosity > 1e-3 else units.length**2
    pressure_driven = options.choice("DEMAND MODEL", "DDA", _words("DDA", "PDA")) == "PDA"
    minimum, required = _pressure_band(options, pressure_driven, fields)
    pattern_row, at = options.given.get("PATTERN", (None, 0))
    formulas = _words(*(formula.value for formula in LossFormula))
    return units, Physics(
        loss_formula=LossFormula(options.choice("HEADLOSS", "H-W", formulas)),
        viscosity=viscosity,
        demand_multiplier=options.number("DEMAND MULTIPLIER", 1.0, "not negative")
        * _old_multiplier(sections, fields),
        default_pattern=pattern_row.fields[at] if pattern_row else "1",
        emitter_exponent=_bounded(options, "EMITTER EXPONENT", 0.5, fields),
        emitter_backflow=options.choice("BACKFLOW ALLOWED", "YES", _words("YES", "NO")) == "YES",
        pressure_driven=pressure_driven,
        minimum_pressure=minimum * units.pressure,
        required_pressure=required * units.pressure,
        pressure_exponent=_bounded(options, "PRESSURE EXPONENT", 0.5, fields)
        if pressure_driven
        else options.number("PRESSURE EXPONENT", 0.5, "not negative"),
    )


def _bounded(options: _Settings, key: str, default: float, fields: Fields) -> float:
    value = options.number(key, default)
    if 0.01 <= value <= 20:
        return value
    fields.error(options.given[key][0], f"the {key.lower()} must be between 0.01 and 20")
    return default


def _pressure_band(options: _Settings, in_use: bool, fields: Fields) -> tuple[float, float]:
    minimum = options.number("MINIMUM PRESSURE", 0.0, "not negative")
    narrowest = minimum + _NARROWEST_PRESSURE_BAND
    required = options.number("REQUIRED PRESSURE", narrowest, "not negative")
    if in_use and required < narrowest - 1e-9:
        row = options.given["REQUIRED PRESSURE"][0]
        if required < minimum:
            fields.error(row, "the required pressure is below the minimum pressure")
        else:
            fields.warn(row, f"raised the required pressure to {narrowest:g}, the minimum plus 0.1")
    return minimum, max(required, narrowest)


def is_old_multiplier(row: Row) -> bool:
    return row.fields[0].upper() == "MULTIPLY" and len(row.fields) == 2


def _old_multiplier(sections: Sections, fields: Fields) -> float:
    """Version 1 gave the demand multiplier as a row of [DEMANDS]."""
    multiplier = 1.0
    for row in filter(is_old_multiplier, sections.rows["DEMANDS"]):
        multiplier = fields.number(row, 1, "multiplier", sign="not negative")
        fields.warn(row, "read this version 1 row as the demand multiplier")
    return multiplier


def read_times(sections: Sections, fields: Fields) -> Times:
    times = _Settings("TIMES", _TIME_KEYS, sections, fields)
    duration = times.seconds("DURATION")
    pattern_step = times.seconds("PATTERN TIMESTEP") or HOUR
    report_step = times.seconds("REPORT TIMESTEP") or (
        pattern_step if "REPORT TIMESTEP" in times.given else HOUR
    )
    step = min(times.seconds("HYDRAULIC TIMESTEP") or HOUR, pattern_step, report_step)
    report_start = times.seconds("REPORT START")
    return Times(
        duration=duration,
        hydraulic_step=step,
        pattern_step=pattern_step,
        pattern_start=times.seconds("PATTERN START"),
        report_step=report_step,
        report_start=report_start if report_start <= duration else 0,
        rule_step=min(times.seconds("RULE TIMESTEP") or max(step // 10, 1), step),
        start_clock=times.seconds("START CLOCKTIME") % DAY,
    )
