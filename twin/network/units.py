"""Every unit that a model or a sensor may use, as its size in SI."""

from dataclasses import dataclass

FOOT = 0.3048
INCH = 0.0254
CUBIC_FOOT = FOOT**3
GALLON = 231 * INCH**3
HOUR = 3600
DAY = 86400
M3H = 1 / HOUR
HORSEPOWER = 745.7

# Each flow unit in m³/s, and the rounded number of them that EPANET counts to 1 ft³/s.
_FLOW_UNITS = {
    "CFS": (CUBIC_FOOT, 1.0),
    "GPM": (GALLON / 60, 448.831),
    "MGD": (1e6 * GALLON / DAY, 0.64632),
    "IMGD": (4546.09 / DAY, 0.5382),
    "AFD": (43560 * CUBIC_FOOT / DAY, 1.9837),
    "LPS": (1e-3, 28.317),
    "LPM": (1e-3 / 60, 1699.0),
    "CMS": (1.0, 0.028317),
    "CMH": (M3H, 101.94),
    "CMD": (1 / DAY, 2446.6),
    "MLD": (1e3 / DAY, 2.4466),
}
FLOW_UNITS = {name: size for name, (size, _) in _FLOW_UNITS.items()}
_US_FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD")

# Metres of water, by EPANET's constants, so that a set point means the same in both programs.
_PSI = FOOT / 0.4333
PRESSURE_UNITS = {"PSI": _PSI, "KPA": _PSI / 6.895, "BAR": _PSI / 0.068948, "METERS": 1.0}
PRESSURE_UNITS["FEET"] = FOOT


@dataclass(frozen=True)
class Units:
    """The units of one `.inp` file. Multiply a number in the file by a property to get SI."""

    flow_name: str = "GPM"
    pressure_name: str = "PSI"
    specific_gravity: float = 1.0

    @property
    def is_us(self) -> bool:
        return self.flow_name in _US_FLOW_UNITS

    @property
    def flow(self) -> float:
        return FLOW_UNITS[self.flow_name]

    @property
    def epanet_cfs(self) -> float:
        """The flow that EPANET's loss formulas take for 1 ft³/s in a file of these units."""
        size, per_cfs = _FLOW_UNITS[self.flow_name]
        return size * per_cfs

    @property
    def length(self) -> float:
        return FOOT if self.is_us else 1.0

    @property
    def diameter(self) -> float:
        return INCH if self.is_us else 1e-3

    @property
    def volume(self) -> float:
        return self.length**3

    @property
    def wall_roughness(self) -> float:
        return 1e-3 * self.length

    @property
    def power(self) -> float:
        return HORSEPOWER if self.is_us else 1e3

    @property
    def pressure(self) -> float:
        is_head = self.pressure_name in ("METERS", "FEET")
        return PRESSURE_UNITS[self.pressure_name] / (1.0 if is_head else self.specific_gravity)

    def emitter(self, exponent: float) -> float:
        """Emitters are rated per psi or per metre, whatever the pressure unit."""
        pressure = _PSI / self.specific_gravity if self.is_us else 1.0
        return float(self.flow / pressure**exponent)

    @property
    def leak(self) -> float:
        """Leak areas are in mm² per 100 length units of pipe."""
        return 1e-6 / (100 * self.length)
