"""What may differ from one solve of a network to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from twin.arrays import Codes, Floats, FrozenArrays
from twin.network.controls import Action
from twin.network.kinds import LinkKind, Status
from twin.network.model import Links


@dataclass(frozen=True, eq=False)
class Conditions(FrozenArrays):
    demand: Floats  # by node
    source_head: Floats  # by reservoir and tank, in the order of the nodes
    status: Codes  # this and the rest by link
    setting: Floats
    valve_loss: Floats  # velocity heads, of an electric valve on the link
    friction_scale: Floats

    @property
    def kinds(self) -> tuple[object, ...]:
        """The types of the arrays that kernels take. `FrozenArrays` has made them contiguous."""
        return self.demand.dtype, self.source_head.dtype, self.status.dtype, self.setting.dtype

    def after(self, actions: Sequence[Action], links: Links) -> "Conditions":
        """These conditions once the actions are taken; this very object if they change nothing."""
        if not actions:
            return self
        last = {action.link: action for action in actions}
        changes = [action for action in last.values() if self.is_changed_by(action, links)]
        if not changes:
            return self
        status, setting = self.status.copy(), self.setting.copy()
        for action in changes:
            status[action.link] = action.status
            if (value := setting_of(action, links)) is not None:
                setting[action.link] = value
        return replace(self, status=status, setting=setting)

    def shares_links_with(self, other: "Conditions") -> bool:
        """Whether both hold the very same arrays for their links, and so the same values."""
        return (
            self.status is other.status
            and self.setting is other.setting
            and self.valve_loss is other.valve_loss
            and self.friction_scale is other.friction_scale
        )

    def is_changed_by(self, action: Action, links: Links) -> bool:
        if self.status.item(action.link) != action.status:
            return True
        value = setting_of(action, links)
        return value is not None and value != self.setting.item(action.link)


def setting_of(action: Action, links: Links) -> float | None:
    """Returns the setting that an action gives, if any. Opening a pump runs it at full speed."""
    is_pump = links.kind.item(action.link) == LinkKind.PUMP
    if is_pump and action.setting is None and action.status is Status.OPEN:
        return 1.0
    return action.setting
