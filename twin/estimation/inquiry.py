"""Acts on each block of evidence: follows leaks, raises what is new, and learns when calm."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags
from twin.estimation.bursts import Leak, follow, raise_leak
from twin.estimation.causes import Causes
from twin.estimation.diagnosis import WINDOWS, Finding, diagnose
from twin.estimation.estimator import Estimate
from twin.estimation.events import Event
from twin.estimation.evidence import Block, Residue
from twin.estimation.health import describe_excess
from twin.estimation.learning import learn
from twin.estimation.memory import Inquiry, Memory
from twin.estimation.screening import Fault
from twin.estimation.tracking import Kind
from twin.network.units import HOUR

BLOCK_SECONDS = HOUR // 2
_APPRENTICESHIP = 6 * HOUR  # until then, what is unexplained is the model's own error
_LONGEST_SUSPICION = 6 * HOUR
_LEAK_SETTLES_IN = 2 * HOUR
_MOST_LEAKS, _MOST_ODD_LINKS = 8, 50


class Outcome(NamedTuple):
    memory: Memory
    events: list[Event]
    faults: dict[int, Fault]


def close_block(memory: Memory, estimate: Estimate, time: datetime) -> Outcome:
    inquiry, now = memory.inquiry, time.timestamp()
    block, causes = inquiry.open, Causes(estimate)
    seconds = min(max(now - inquiry.opened, 0.0), 2 * HOUR)
    blocks = (*inquiry.blocks, block)[-WINDOWS[-1] :]
    doubt = sum(
        (causes.of_burst(k.places, k.flow, k.flow_sd) for k in memory.leaks), causes.unlearned
    )
    habits, is_suspicious, finding = diagnose(estimate, causes, blocks, doubt, memory.habits)
    if finding and not _may_act_on(finding, memory, estimate, time):
        finding = None
    leaks, events = _follow_leaks(memory, estimate, causes, time)
    for old, new in zip(memory.leaks, leaks, strict=True):  # the blocks were gathered with the old
        moved = causes.leaks[old.node] * old.flow - causes.leaks[new.node] * new.flow * (
            not new.has_ended
        )
        blocks = tuple(b.plus(moved) for b in blocks)

    named = finding and (finding.kind, -1 if finding.kind == "leak" else finding.element)
    if finding and finding.kind == "link":
        named = "link", -1
    is_confirmed = named is not None and named == inquiry.unconfirmed
    is_settled = is_confirmed or any(leak.has_ended for leak in leaks)
    suspicious_for = (inquiry.suspicious_for + max(seconds, 1.0)) * is_suspicious
    empty = Block.empty(len(block.pull), block.zones.shape[1])
    after = replace(
        memory,
        habits=habits,
        odd_links=_still_odd(memory, now),
        leaks=tuple(leak for leak in leaks if not leak.has_ended),
        inquiry=Inquiry(empty, now)
        if is_settled
        else Inquiry(empty, now, blocks, suspicious_for, named),
    )
    if finding and is_confirmed:
        outcome = _act_on(finding, after, estimate, causes, time)
        return outcome._replace(events=events + outcome.events)
    must_learn = memory.seconds_learned < _APPRENTICESHIP or suspicious_for > _LONGEST_SUSPICION
    has_event = any(leak.is_open(time) or leak.gone > 0 for leak in leaks)
    if not has_event and not finding and (must_learn or not is_suspicious):
        after = learn(after, estimate, block, seconds)
    return Outcome(after, events, {})


def shielded(memory: Memory, estimate: Estimate, time: datetime) -> Flags:
    """The instruments whose excess could come of an open burst's being a little misplaced."""
    excess, by_demand = memory.watch.records["excess"], estimate.fitted.tangent.gradient.demand
    is_gauge = estimate.fitted.prior.instruments.is_head
    is_shielded = np.zeros(len(excess), bool)
    for leak in memory.leaks:
        if leak.is_open(time):
            effect = np.abs(by_demand[leak.node]) * leak.flow
            is_near = is_gauge & (effect > 0.6 * effect[is_gauge].max(initial=0.0))
            is_shielded |= np.abs(excess) < effect * np.where(is_near & (excess < 0), 5, 1)
    return is_shielded


def _still_odd(memory: Memory, now: float) -> dict[int, float]:
    """A link that has been as the model has it for two days is the model's again."""
    seen = dict(memory.odd_links)
    for (kind, link), belief in memory.beliefs.items():
        if (
            kind in (Kind.LOSS, Kind.SETTING)
            and link in seen
            and belief.value**2 > 4 * belief.variance
        ):
            seen[link] = now
    return {link: last for link, last in seen.items() if now - last < 48 * HOUR}


def _follow_leaks(
    memory: Memory, estimate: Estimate, causes: Causes, time: datetime
) -> tuple[list[Leak], list[Event]]:
    network, habits = estimate.solution.network, memory.habits
    leaks, events = [], []
    for old in memory.leaks:
        # These errors last, so one block must count for only its share of what they allow.
        span = WINDOWS[-1]
        others = (
            causes.of_burst(k.places, k.flow, k.flow_sd) for k in memory.leaks if k is not old
        )
        residue = Residue.of(memory.inquiry.open, habits.zones[-1] * span)
        residue = residue.doubting(span * sum(others, causes.unlearned))
        leaks.append(new := follow(old, residue, causes, habits.leaks[1], network, time))
        if new.has_ended:
            events.append(Event("leak_ended", network.nodes.ids[new.node], "The leak has stopped."))
        elif new.node != old.node:
            events.append(Event("leak", network.nodes.ids[new.node], new.describe(network)))
    return leaks, events


def _may_act_on(finding: Finding, memory: Memory, estimate: Estimate, time: datetime) -> bool:
    if any((time - k.since).total_seconds() < _LEAK_SETTLES_IN or k.gone > 0 for k in memory.leaks):
        return (
            finding.kind == "instrument" and not shielded(memory, estimate, time)[finding.element]
        )
    if finding.kind == "instrument":
        return not shielded(memory, estimate, time)[finding.element]
    if finding.kind == "link":
        return finding.element not in memory.odd_links and len(memory.odd_links) < _MOST_ODD_LINKS
    return memory.seconds_learned >= _APPRENTICESHIP


def _act_on(
    finding: Finding, memory: Memory, estimate: Estimate, causes: Causes, time: datetime
) -> Outcome:
    network, at = estimate.solution.network, finding.element
    if finding.kind == "instrument":
        sensor, record = estimate.fitted.prior.instruments.sensors[at], memory.watch.records[at]
        return Outcome(
            memory, [], {at: describe_excess(sensor, record, finding.size, finding.is_growing)}
        )
    if finding.kind == "link":
        message = (
            f"This {network.links.kind_of(at).noun}, or one in line with it, does not behave as "
            "modelled, as if shut, throttled or set otherwise. It is now estimated each cycle."
        )
        memory = replace(memory, odd_links={**memory.odd_links, at: time.timestamp()})
        return Outcome(memory, [Event("link_changed", network.links.ids[at], message)], {})
    leak = raise_leak(finding, causes, network, time)
    event = Event("leak", network.nodes.ids[leak.node], leak.describe(network))
    return Outcome(replace(memory, leaks=(*memory.leaks, leak)[-_MOST_LEAKS:]), [event], {})
