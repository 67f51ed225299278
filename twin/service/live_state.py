"""The state of a running site, rebuilt from its files without writing to them."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from twin.cycle import Engine, run_cycle
from twin.errors import TwinError
from twin.estimation.assessment import Assessment
from twin.history.journal import FORMAT_VERSION, Journal
from twin.history.learned import load_state
from twin.site.model import Site


class _JournalReader(Journal):
    def __init__(self, path: Path, site_name: str) -> None:
        self._db = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        (owner,) = self._db.execute("SELECT name FROM site").fetchone()
        if version > FORMAT_VERSION or owner != site_name:
            self.close()
            raise TwinError(f"{path}: the journal belongs to another site, or to a later release")


def live_assessment(site: Site) -> Assessment | None:
    """As of the newest reading in the journal; None if there is none."""
    path = site.data_dir / "journal.sqlite"
    if not (site.sensors and path.exists()):
        return None
    try:
        with closing(_JournalReader(path, site.name)) as journal:
            readings = journal.latest_readings(site.sensors, datetime.now(UTC))
    except sqlite3.Error as error:
        raise TwinError(f"{path}: cannot read the journal: {error}") from None
    if not readings:
        return None
    time = max(reading.time for reading in readings)
    return run_cycle(Engine(site, advises=False), load_state(site), readings, time)[1].assessment
