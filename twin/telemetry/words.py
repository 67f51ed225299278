"""Words that gateways and historians put in place of a number, or beside one."""

STATUS_WORDS = {
    **dict.fromkeys(("on", "open", "true", "running"), 1.0),
    **dict.fromkeys(("off", "closed", "shut", "false", "stopped"), 0.0),
}


def is_good_quality(quality: str) -> bool:
    """192 is OPC's good. A bare 0 is good to some systems and bad to others, so it is not."""
    return quality.lower() in ("", "ok", "true", "192") or quality.lower().startswith("good")
