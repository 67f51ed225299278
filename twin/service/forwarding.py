"""Feeds InfluxDB from the journal, so that an outage only delays history."""

import asyncio
import logging

from twin.history.influx import Influx, UnavailableError
from twin.history.journal import STREAMS, Stream
from twin.service.link import back_off
from twin.service.reports import Health
from twin.service.store import Store

_log = logging.getLogger(__name__)
_BATCH = 2000
_IDLE_SECONDS = 0.5
_LAST_CHANCE_SECONDS = 3.0


async def forward(influx: Influx, store: Store, health: Health) -> None:
    waits = back_off()
    try:
        while True:
            try:
                await _catch_up(influx, store, health)
            except UnavailableError as error:
                if health.influxdb_error is None:
                    _log.warning(
                        "History for %s waits in the journal: %s", influx.destination, error
                    )
                health.influxdb_error = str(error)
                await asyncio.sleep(next(waits))
                continue
            if health.influxdb_error:
                _log.info("%s has caught up", influx.destination)
            health.influxdb_error, waits = None, back_off()
            await asyncio.sleep(_IDLE_SECONDS)
    finally:
        try:
            await asyncio.wait_for(_catch_up(influx, store, health), _LAST_CHANCE_SECONDS)
        except (UnavailableError, TimeoutError):
            _log.info("History that InfluxDB has not taken will be sent at the next start")
        await influx.close()


async def _catch_up(influx: Influx, store: Store, health: Health) -> None:
    is_behind = True
    while is_behind:
        sent = [await _send_batch(stream, influx, store, health) for stream in STREAMS]
        is_behind = _BATCH in sent


async def _send_batch(stream: Stream, influx: Influx, store: Store, health: Health) -> int:
    to = influx.destination
    batch = await store.insist(lambda journal: journal.unforwarded(to, stream, _BATCH))
    if batch:
        refused = await influx.write([point for _, point in batch])
        health.influxdb_refused += refused
        await store.insist(lambda journal: journal.mark_forwarded(to, stream, batch[-1][0]))
    return len(batch)
