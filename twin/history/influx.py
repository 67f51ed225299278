"""Writes points to InfluxDB through `/write`, which versions 1, 2 and 3 all serve."""

import base64
import logging
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import unquote, urlsplit

import aiohttp
import influxdb_client
from influxdb_client.client.influxdb_client_async import InfluxDBClientAsync
from influxdb_client.rest import ApiException

from twin.errors import TwinError
from twin.history.journal import Point
from twin.site.settings import Secrets

_log = logging.getLogger(__name__)
_TIMEOUT_MS = 10_000
_ABOUT_THE_LINES = (400, 413, 422)
# InfluxDB's words for a line at fault. A 400 without them may be a proxy's, about anything.
_LINE_FAULTS = ("partial write", "pars", "conflict", "retention", "line protocol")


class UnavailableError(TwinError):
    """The write may succeed later."""


class Influx:
    """Make it inside the event loop that uses it."""

    def __init__(self, url: str, database: str, site_name: str) -> None:
        parts, secrets = urlsplit(url), Secrets()
        self._database, self._site_name = database, site_name
        address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        self.destination = f"{address}/{database}"
        self._client = InfluxDBClientAsync(address, org="-", timeout=_TIMEOUT_MS)
        self._headers = {"Content-Type": "text/plain; charset=utf-8"}
        secret = secrets.influxdb_password
        if password := secret.get_secret_value() if secret else unquote(parts.password or ""):
            username = secrets.influxdb_username or unquote(parts.username or "") or "twin"
            login = base64.b64encode(f"{username}:{password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {login}"

    async def close(self) -> None:
        await self._client.close()

    async def write(self, points: Sequence[Point]) -> int:
        """Returns how many points the server refused for good. Sending one twice is harmless."""
        lines = [self._line(point) for point in points]
        try:
            try:
                return await self._write(lines)
            except ApiException as error:
                if error.status != 404:
                    raise
                with suppress(ApiException):  # if we may not, the write's own error says more
                    await self._create_database()
                return await self._write(lines)
        except ApiException as error:
            raise UnavailableError(f"HTTP {error.status}: {_body(error)}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise UnavailableError(str(error) or type(error).__name__) from None

    async def _write(self, lines: list[str]) -> int:
        """Halves a refused batch until the lines at fault stand alone."""
        try:
            query = [("db", self._database), ("precision", "ns")]
            await self._post("/write", query, "\n".join(lines).encode())
        except ApiException as error:
            is_named = error.status != 400 or any(word in _body(error) for word in _LINE_FAULTS)
            if error.status not in _ABOUT_THE_LINES or not is_named:
                raise
            if "retention policy dropped" in _body(error) and (count := _dropped(error)):
                _log.warning("InfluxDB refused %d points older than its retention", count)
                return count  # the rest are stored, and a search could take a request a line
            if len(lines) == 1:
                _log.warning("InfluxDB refused %r: %s", lines[0][:200], _body(error))
                return 1
            half = len(lines) // 2
            return await self._write(lines[:half]) + await self._write(lines[half:])
        return 0

    async def _create_database(self) -> None:
        name = self._database.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
        await self._post("/query", [("q", f'CREATE DATABASE "{name}"')], b"")

    async def _post(self, path: str, query: list[tuple[str, str]], body: bytes) -> None:
        await self._client.api_client.call_api(
            path, "POST", query_params=query, header_params=dict(self._headers), body=body
        )

    def _line(self, point: Point) -> str:
        record = point._asdict() | {"tags": {"site": self._site_name, **point.tags}}
        return str(influxdb_client.Point.from_dict(record).to_line_protocol())


def _body(error: ApiException) -> str:
    body = error.body or error.reason or ""
    return (body.decode(errors="replace") if isinstance(body, bytes) else str(body)).strip()[:300]


def _dropped(error: ApiException) -> int:
    digits = _body(error).rpartition("dropped=")[2].rstrip('"}')
    return int(digits) if digits.isdigit() else 0
