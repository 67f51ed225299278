"""The past states from which reprocessing can start: a few, and closer together when recent."""

from dataclasses import replace

from twin.reprocessing.snapshot import CycleSnapshot
from twin.reprocessing.timing import LateTiming

Checkpoints = tuple[CycleSnapshot, ...]  # the oldest first

_LEAST_APART = 900.0  # s


def with_checkpoint(
    kept: Checkpoints, snapshot: CycleSnapshot, now: float, timing: LateTiming, needed: float
) -> Checkpoints:
    """Return `kept` itself if the snapshot is too near the last.

    The last one up to the Unix time `needed` stays, since the next upload begins there.
    """
    if kept and snapshot.seconds - kept[-1].seconds < _LEAST_APART:
        return kept
    past = snapshot.past and snapshot.past._replace(estimate=None)  # the largest part by far
    points = [*kept, replace(snapshot, past=past)]
    while len(points) > 1 and points[1].seconds < now - timing.limit:
        del points[0]
    if len(points) > timing.checkpoints:
        ages = [min(now - point.seconds, timing.limit) + _LEAST_APART for point in points]
        spare = [
            at
            for at in range(1, len(points) - 1)
            if not points[at].seconds <= needed < points[at + 1].seconds
        ]
        del points[min(spare, key=lambda at: ages[at - 1] / ages[at + 1])]
    if timing.shares_calibration:
        points = _sharing_calibration(points, needed)
    return tuple(points)


def _sharing_calibration(points: list[CycleSnapshot], needed: float) -> list[CycleSnapshot]:
    """Give them the newest one's calibration, except the one where the next upload begins."""
    newest = points[-1].memory
    own = max((at for at, point in enumerate(points) if point.seconds <= needed), default=0)
    shared = []
    for at, point in enumerate(points):
        if newest and (state := point.memory):
            state = replace(
                state,
                knowledge=(state if at == own else newest).knowledge,
                evidence=replace(state.evidence, means=newest.evidence.means),
            )
        shared.append(replace(point, memory=state) if newest else point)
    return shared


def up_to(kept: Checkpoints, seconds: float) -> Checkpoints:
    """Return those from before this Unix time, or else the oldest alone."""
    return tuple(point for point in kept if point.seconds < seconds) or kept[:1]
