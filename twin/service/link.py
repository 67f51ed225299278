"""The twin's connection to the broker: readings in, reports out, and back after any break."""

import asyncio
import json
import logging
from collections.abc import Iterator
from contextlib import suppress

import aiomqtt

from twin.errors import quote
from twin.service.clock import Clock
from twin.service.reports import Health
from twin.service.store import Store
from twin.site.model import Site
from twin.site.sensors import Reading
from twin.telemetry.mqtt import BrokerAddress, acknowledge, connect
from twin.telemetry.payloads import Message, RefusedError, decode
from twin.telemetry.topics import Topics

_log = logging.getLogger(__name__)
_LARGEST_BATCH = 1000
_LOGGED_REFUSALS = 20  # of each cause; after that, every thousandth
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 5.0


def back_off() -> Iterator[float]:
    wait = _FIRST_WAIT
    while True:
        yield wait
        wait = min(2 * wait, _LONGEST_WAIT)


class BrokerLink:
    def __init__(
        self, site: Site, address: BrokerAddress, store: Store, clock: Clock, health: Health
    ) -> None:
        self._site, self._address, self._store = site, address, store
        self._clock, self._health = clock, health
        self._topics = Topics(site.name)
        # Only the newest report on each topic is worth sending, so an outage builds no queue.
        self._outbox: dict[str, tuple[str, bool]] = {}
        self._has_mail = asyncio.Event()

    def publish(self, leaf: str, payload: str, retain: bool = False) -> None:
        self._outbox[leaf] = payload, retain
        self._has_mail.set()

    async def run(self) -> None:
        waits, last_failure = back_off(), ""
        while True:
            try:
                await self._serve_one_connection()
            except* aiomqtt.MqttError as errors:
                if self._health.subscribed:
                    waits, last_failure = back_off(), ""
                if str(errors.exceptions[0]) != last_failure:
                    last_failure = str(errors.exceptions[0])
                    _log.warning("No link to %s (%s); trying again", self._address, last_failure)
            finally:
                self._health.subscribed = False
            await asyncio.sleep(next(waits))

    async def _serve_one_connection(self) -> None:
        status, offline = self._topics.of("status"), json.dumps({"online": False})
        will = aiomqtt.Will(status, offline, qos=1, retain=True)
        async with connect(self._address, f"twin-{self._site.name}", will) as client:
            try:
                async with asyncio.TaskGroup() as tasks:
                    # Read first: a broker with a backlog for us sends no SUBACK until we do.
                    tasks.create_task(self._ingest(client))
                    await self._subscribe(client)
                    self.publish("status", json.dumps({"online": True}), retain=True)
                    await self._deliver(client)
            finally:  # a clean disconnection cancels the will
                with suppress(aiomqtt.MqttError):
                    await client.publish(status, offline, qos=1, retain=True, timeout=1)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        topic = self._topics.of("readings/#")
        (granted,) = await client.subscribe(topic, qos=1)
        if granted not in (0, 1):
            raise aiomqtt.MqttError(f"the broker refuses our subscription to {topic}")
        self._health.subscribed = True
        _log.info("Listening for %s on %s", topic, self._address)

    async def _deliver(self, client: aiomqtt.Client) -> None:
        while True:
            await self._has_mail.wait()
            self._has_mail.clear()
            for leaf, mail in list(self._outbox.items()):
                await client.publish(self._topics.of(leaf), mail[0], qos=1, retain=mail[1])
                if self._outbox[leaf] is mail:
                    del self._outbox[leaf]

    async def _ingest(self, client: aiomqtt.Client) -> None:
        """Commits whatever has arrived in one transaction, and only then acknowledges it."""
        messages = client.messages
        async for first in messages:
            waiting = min(len(messages), _LARGEST_BATCH - 1)
            batch = [first, *[await anext(messages) for _ in range(waiting)]]
            await self._commit([r for r in map(self._decode, batch) if r is not None])
            for message in batch:
                acknowledge(client, message)

    async def _commit(self, readings: list[Reading]) -> None:
        if readings:
            await self._store.insist(lambda journal: journal.add_readings(readings))
            self._health.readings += len(readings)

    def _decode(self, message: aiomqtt.Message) -> Reading | None:
        topic = message.topic.value
        try:
            arrival = Message(topic, message.payload, message.retain, self._clock.now())
            return decode(arrival, self._site)
        except RefusedError as refusal:
            counts = self._health.refused
            count = counts[refusal.cause] = counts.get(refusal.cause, 0) + 1
            if count <= _LOGGED_REFUSALS or count % 1000 == 0:
                _log.warning("Refused %s (%s #%d): %s", quote(topic), refusal.cause, count, refusal)
            return None
