"""Tells who is asking. Sessions live in memory, so a restart signs everyone out."""

import asyncio
import hashlib
import secrets
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import NamedTuple

from pydantic import BaseModel, Field
from starlette.requests import HTTPConnection

from twin.errors import TwinError
from twin.network.units import DAY, HOUR
from twin.site.model import Site
from twin.web.users import Role, User, Users, is_password_of

LIFE = {"operator": 12 * HOUR, "viewer": 400 * DAY}  # a shift; a wall screen

_MOST_SESSIONS = 50  # of one user
_PROXIES_SIGNS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")


class Visitor(BaseModel, frozen=True):
    name: str | None = Field(description="Null for someone on loopback who has not signed in")
    role: Role


class _Session(NamedTuple):
    name: str
    user: User  # as at signing in: a new password or role ends the session
    ends: float


class Sessions:
    def __init__(self, site: Site) -> None:
        self.users, self._is_exposed = Users(site), site.settings.http.is_exposed
        if self._is_exposed and not self.users.by_name:
            raise TwinError(
                "[http] lets other machines in, but there is nobody who can sign in. Add someone "
                "first: twin user add SITE NAME --role operator"
            )
        # Browsers share cookies between the ports of a host, and so between its sites.
        self.cookie = f"twin-{hashlib.sha256(site.name.encode()).hexdigest()[:8]}"
        self._open: dict[str, _Session] = {}
        self._hashing = ThreadPoolExecutor(1, "passwords")

    def visitor(self, request: HTTPConnection) -> Visitor | None:
        """None for someone who may see nothing."""
        session = self._open.get(request.cookies.get(self.cookie, ""))
        if session and self._stands(session):
            return Visitor(name=session.name, role=session.user.role)
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (name := self.users.name_for_token(token.strip())):
            return Visitor(name=name, role="viewer")
        is_afar = self._is_exposed or any(sign in request.headers for sign in _PROXIES_SIGNS)
        return None if is_afar else Visitor(name=None, role="viewer")

    async def begin(self, name: str, password: str) -> tuple[str, Visitor] | None:
        user, loop = self.users.by_name.get(name), asyncio.get_running_loop()
        if (
            not await loop.run_in_executor(self._hashing, is_password_of, user, password)
            or not user
        ):
            return None
        own = [key for key, session in self._open.items() if session.name == name]
        oldest = set(own[: 1 - _MOST_SESSIONS])
        self._open = {k: s for k, s in self._open.items() if k not in oldest and self._stands(s)}
        key = secrets.token_urlsafe(32)
        self._open[key] = _Session(name, user, monotonic() + LIFE[user.role])
        return key, Visitor(name=name, role=user.role)

    def end(self, request: HTTPConnection) -> None:
        self._open.pop(request.cookies.get(self.cookie, ""), None)

    def _stands(self, session: _Session) -> bool:
        return monotonic() < session.ends and self.users.by_name.get(session.name) == session.user
