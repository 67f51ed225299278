"""Words that gateways and historians put in place of a number, or beside one."""

import re

STATUS_WORDS = {
    **dict.fromkeys(("on", "open", "opened", "true", "run", "running"), 1.0),
    **dict.fromkeys(("off", "close", "closed", "shut", "false", "stop", "stopped"), 0.0),
}

_GAPS = frozenset(("", "nan", "null", "none", "na", "n/a", "#n/a", "\\n"))
_BAD = re.compile(
    r"[\W_]*(bad|uncertain|questionable|suspect|invalid|stale|missing|no data|offline|err|fault"
    r"|fail|comm(s|unication)?\b|i/o|timeout|div/0|-?1\.#)",
    re.IGNORECASE,
)


def is_good_quality(quality: str) -> bool:
    """192 is OPC's good. A bare 0 is good to some systems and bad to others, so it is not."""
    good = ("", "ok", "true", "valid", "normal", "192", "192.0", "0xc0")
    return quality.lower() in good or quality.lower().startswith("good")


def is_bad_quality(text: str) -> bool:
    """For text that need not be a quality at all."""
    return _BAD.match(text) is not None


def is_gap(text: str) -> bool:
    return text.lower() in _GAPS or not text.strip("-\u2013\u2014")
