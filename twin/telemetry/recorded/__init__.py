"""Series of recorded values, from the files that SCADA systems and spreadsheets export."""

from twin.telemetry.recorded.series import Recording, Series, read_series

__all__ = ["Recording", "Series", "read_series"]
