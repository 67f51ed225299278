"""Keeps a model's `AT TIME` controls on the site's week, wherever in it the simulation starts."""

import numpy as np

from twin.network.controls import TimeControl
from twin.network.model import Network
from twin.network.units import DAY
from twin_simulators.epanet import Project

_WEEK = 7 * DAY


class TimeControls:
    """EPANET counts such a control from its own start, and runs it once."""

    def __init__(self, epanet: Project, network: Network, into_week: int) -> None:
        """Of the controls that are already past, each link's last acts at the first solve."""
        self._epanet, self._into_week = epanet, into_week
        self._controls = {
            at: control
            for at, control in enumerate(network.controls)
            if isinstance(control, TimeControl) and control.enabled and not control.daily
        }
        self._numbers = np.array(list(self._controls), int)
        self._due = np.full(len(self._numbers), -1)
        self.after(-1)
        in_order = sorted(enumerate(self._controls.values()), key=lambda each: each[1].seconds)
        last = {own.action.link: at for at, own in in_order if own.seconds <= into_week}
        for at in last.values():
            self._set(at, 0)

    def after(self, seconds: int) -> None:
        """Set the controls that were due until this time to their next turn."""
        for at in np.flatnonzero(self._due <= seconds).tolist():
            own = self._controls[self._numbers.item(at)].seconds
            wait = (own - self._into_week - seconds - 1) % _WEEK + 1
            self._set(at, seconds + wait if own < _WEEK else 2**31 - 1)

    def _set(self, at: int, seconds: int) -> None:
        self._due[at] = seconds
        self._epanet.set_control_time(self._numbers.item(at), seconds)
