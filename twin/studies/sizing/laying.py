"""The network as it would be laid: pipes of stock sizes, some as two lengths in series."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from twin.arrays import Flags, Floats, Indices
from twin.network.controls import LevelControl, Subject
from twin.network.kinds import LinkKind, NodeKind, Status
from twin.network.model import Links, Network, Nodes

_LONGEST_ID = 31  # bytes, in EPANET


def lay(network: Network, smaller: Floats, larger: Floats, share: Floats, falls: Flags) -> Network:
    """`share` of each link's length has the smaller size, and lies at its lower end.

    A pipe of two sizes keeps its id at its start. The joints follow the other junctions.
    """
    nodes, links, junctions = network.nodes, network.links, network.nodes.junction_count
    split = np.flatnonzero((share > 0) & (share < 1))
    first_share = np.where(falls, 1 - share, share)[split]
    first_size = np.where(share == 1, smaller, larger)
    first_size[split] = np.where(falls, larger, smaller)[split]
    second_size = np.where(falls, smaller, larger)[split]

    place = np.arange(len(nodes))
    place[junctions:] += len(split)
    joints, end = junctions + np.arange(len(split)), place[links.end]
    part = np.ones(len(links))
    end[split], part[split] = joints, first_share
    source = np.append(np.arange(len(links)), split)
    part = np.append(part, 1 - first_share)
    laid = Links(
        ids=_epanet_ids(links.ids, (f"{links.ids[link]}_b" for link in split)),
        kind=np.append(links.kind, np.full(len(split), LinkKind.PIPE, np.int8)),
        start=np.append(place[links.start], joints),
        end=np.append(end, place[links.end[split]]),
        length=links.length[source] * part,
        diameter=np.append(first_size, second_size),
        roughness=links.roughness[source],
        minor_loss=links.minor_loss[source] * part,
        status=np.append(links.status, np.full(len(split), Status.OPEN, np.int8)),
        setting=links.setting[source],
        leak_area=links.leak_area[source],
        leak_expansion=links.leak_expansion[source],
    )
    comments, blanks = network.unused.node_comments, ("",) * len(split)
    unused = replace(
        network.unused,
        node_comments=(*comments[:junctions], *blanks, *comments[junctions:]),
        link_comments=(*network.unused.link_comments, *blanks),
    )
    jointed = _with_joints(network, split, first_share)
    return replace(_renumbered(network, place.tolist()), nodes=jointed, links=laid, unused=unused)


def _with_joints(network: Network, split: Indices, along: Floats) -> Nodes:
    nodes, at = network.nodes, network.nodes.junction_count
    start, end = network.links.start[split], network.links.end[split]
    ground = np.where(nodes.kind == NodeKind.RESERVOIR, np.nan, nodes.elevation)
    elevation = ground[start] + along * (ground[end] - ground[start])
    lower = np.minimum(nodes.elevation[start], nodes.elevation[end])
    position = nodes.position[start] + along[:, None] * (
        nodes.position[end] - nodes.position[start]
    )
    ids = _epanet_ids(nodes.ids, (f"{network.links.ids[link]}_joint" for link in split))
    return Nodes(
        ids=(*ids[:at], *ids[len(nodes) :], *ids[at : len(nodes)]),
        kind=np.insert(nodes.kind, at, np.full(len(split), NodeKind.JUNCTION)),
        elevation=np.insert(nodes.elevation, at, np.where(np.isnan(elevation), lower, elevation)),
        emitter=np.insert(nodes.emitter, at, np.zeros(len(split))),
        position=np.insert(nodes.position, at, position, axis=0),
    )


def _renumbered(network: Network, place: list[int]) -> Network:
    """With whatever names a source pointing to its new place."""
    rules = (
        replace(
            rule,
            premises=tuple(
                replace(premise, element=place[premise.element])
                if premise.subject is Subject.NODE and premise.element is not None
                else premise
                for premise in rule.premises
            ),
        )
        for rule in network.rules
    )
    return replace(
        network,
        reservoirs=tuple(replace(each, node=place[each.node]) for each in network.reservoirs),
        tanks=tuple(replace(each, node=place[each.node]) for each in network.tanks),
        controls=tuple(
            replace(each, node=place[each.node]) if isinstance(each, LevelControl) else each
            for each in network.controls
        ),
        rules=tuple(rules),
    )


def _epanet_ids(old: tuple[str, ...], new: Iterable[str]) -> tuple[str, ...]:
    """All distinct, and changed only where EPANET could not read them."""
    taken, ids = set(old), list[str]()
    for name in (*old, *new):
        plain = re.sub(r'[\s;"]|^\[', "_", name).encode()
        fit, number = plain[:_LONGEST_ID].decode(errors="ignore"), 1
        while fit in taken and (fit != name or len(ids) >= len(old)):
            number += 1
            fit = f"{plain[: _LONGEST_ID - 7].decode(errors='ignore')}~{number}"
        taken.add(fit)
        ids.append(fit)
    return tuple(ids)
