"""The keys of the learned state on disk, each with the Python name that it is loaded into.

The keys are released and never change. To rename an attribute, change only its value here.
"""

from twin.estimation.faults import Cause
from twin.estimation.unknowns.dynamic_states import StateKind

ZONE_HISTORY = {
    "open_hour": "open_hour",
    "factors": "factors",
    "forecast": "forecast",
    "drift": "drift",
    "tonight": "tonight",
    "nights": "nights",
}
SENSOR_RECORD = {
    "stamp": "stamp",
    "value": "value",
    "count": "count",
    "interval": "interval",
    "restlessness": "restlessness",
    "noise_scale": "noise_scale",
    "has_leapt": "has_leapt",
    "silence": "silence",
    "repeats": "repeats",
    "repeated_since": "repeated_since",
    "most_repeats": "most_repeats",
    "least_expected": "least_expected",
    "most_expected": "most_expected",
    "odd_count": "odd_count",
    "strikes": "strikes",
    "struck_since": "struck_since",
    "excess": "excess",
    "well_count": "well_count",
    "well_since": "well_since",
    "zero_count": "zero_count",
    "has_reversed": "has_reversed",
}
STATE_KINDS = {
    "zone": StateKind.ZONE,
    "district": StateKind.DISTRICT,
    "source": StateKind.SOURCE,
    "outflow": StateKind.OUTFLOW,
    "burst": StateKind.BURST,
    "loss": StateKind.LOSS,
    "setting": StateKind.SETTING,
}
PARAMETER_FAMILIES = {
    "pipe class": "pipe class",
    "pipe area": "pipe area",
    "pipe": "pipe",
    "demand area": "demand area",
    "demand": "demand",
    "setting": "setting",
    "valve curve": "valve curve",
    "gauge": "gauge",
    "meter": "meter",
}
CAUSES = {
    "leak": Cause.LEAK,
    "sensor": Cause.SENSOR,
    "one way": Cause.ONE_WAY,
    "shut": Cause.SHUT,
    "opened": Cause.OPENED,
    "throttled": Cause.THROTTLED,
    "low reading": Cause.LOW_READING,
    "friction": Cause.FRICTION,
    "misfit": Cause.MISFIT,
}
# A fault also has "cause", and these that name elements: "element", "places" and "rival_heads".
FAULT = {
    "id": "id",
    "since": "since",
    "raised": "raised",
    "is_confirmed": "is_confirmed",
    "ended": "ended",
    "size": "size",
    "size_sd": "size_sd",
    "reason": "reason",
    "evidence": "evidence",
    "ties": "ties",
    "window": "window",
    "is_dismissed": "is_dismissed",
    "is_verified": "is_verified",
    "growth": "growth",
    "is_gradual": "is_gradual",
    "volume": "volume",
    "steps": "steps",
}
