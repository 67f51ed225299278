"""Connections to the broker."""

import logging
import socket
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

import aiomqtt

from twin.site.settings import Secrets

_KEEPALIVE_SECONDS = 20
_library_log = logging.getLogger("mqtt")
_library_log.setLevel(logging.CRITICAL)  # its failures reach us as exceptions


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def from_url(cls, url: str) -> "BrokerAddress":
        parts, secrets = urlsplit(url), Secrets()
        password = secrets.mqtt_password.get_secret_value() if secrets.mqtt_password else None
        return cls(
            parts.hostname or "",
            parts.port or 1883,
            secrets.mqtt_username or unquote(parts.username or "") or None,
            password or unquote(parts.password or "") or None,
        )

    def __str__(self) -> str:
        return f"mqtt://{self.host}:{self.port}"


def connect(
    address: BrokerAddress, session: str | None = None, will: aiomqtt.Will | None = None
) -> aiomqtt.Client:
    """A client for one connection: aiomqtt's cannot be reused safely.

    With a `session` name the broker keeps messages while we are away, and each one stays the
    broker's until it is passed to `acknowledge`.
    """
    client = aiomqtt.Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        identifier=session,
        clean_session=session is None,
        will=will,
        keepalive=_KEEPALIVE_SECONDS,
        logger=_library_log,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    # aiomqtt 2 offers no manual acknowledgement, so this and the next reach the paho client in it.
    client._client.manual_ack_set(session is not None)
    return client


def acknowledge(client: aiomqtt.Client, message: aiomqtt.Message) -> None:
    client._client.ack(message.mid, message.qos)
