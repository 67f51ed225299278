"""Takes names and districts from a model's own tags and comments."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from twin.arrays import Flags
from twin.network.kinds import LinkKind, NodeKind
from twin.network.model import Network
from twin.site.places.register import PlaceDetails, one_line
from twin.site.settings.places import PlaceSettings

_TAG_LINE = re.compile(r'\s*NODE\s+(?:"([^"]*)"|(\S+))\s+([^;]+)', re.IGNORECASE)
_LIKE_A_DISTRICT = re.compile(r"(?<![a-z])(dma|district|zone|sector)", re.IGNORECASE)
# A remark on how the asset is measured or was modelled, such as "LEVEL SENSOR" on a tank.
_LIKE_A_REMARK = re.compile(
    r"\b(sensors?|loggers?|gauges?|(flow)?meter(s|ed)?|amr|scada|telemetry|monitored|measured"
    r"|added|changed|modified|moved|assumed|estimated|calibrated|check(ed)?(?! valve)|todo)\b|[?=]",
    re.IGNORECASE,
)
_LONGEST_NAME = 60


def places_in_model(
    network: Network, settings: PlaceSettings
) -> tuple[dict[str, PlaceDetails], dict[str, PlaceDetails]]:
    """Return the places of the nodes and of the links, by id."""
    nodes, links, unused = network.nodes, network.links, network.unused
    use = settings.model_comments
    of_nodes = _from_comments(nodes.ids, unused.node_comments, nodes.kind != NodeKind.JUNCTION, use)
    of_links = _from_comments(links.ids, unused.link_comments, links.kind >= LinkKind.PUMP, use)
    if settings.model_tags != "ignore":
        for node, tag in _node_tags(network).items():
            if settings.model_tags == "district" or _LIKE_A_DISTRICT.search(tag):
                of_nodes[node] = replace(of_nodes.get(node, PlaceDetails()), district=tag)
    return of_nodes, of_links


def _from_comments(
    ids: Sequence[str], comments: Sequence[str], is_asset: Flags, use: str
) -> dict[str, PlaceDetails]:
    """Modellers write anything in comments, so "auto" names only an asset with one of its own."""
    texts = [one_line(comment).strip("; ") for comment in comments]
    count, places = Counter(texts), {}
    for element, (name, text) in enumerate(zip(ids, texts, strict=False)):
        if use == "ignore" or not any(map(str.isalpha, text)):
            continue
        is_name = is_asset[element] and count[text] == 1 and len(text) <= _LONGEST_NAME
        is_name = is_name and not _LIKE_A_REMARK.search(text)
        if use == "address":
            places[name] = PlaceDetails(address=text)
        else:
            places[name] = (
                PlaceDetails(name=text) if use == "name" or is_name else PlaceDetails(note=text)
            )
    return places


def _node_tags(network: Network) -> dict[str, str]:
    lines = (line for title, lines in network.unused.sections if title == "TAGS" for line in lines)
    found = (match for line in lines if (match := _TAG_LINE.match(line)))
    tags = {match[1] or match[2]: one_line(match[3]).strip('"') for match in found}
    return {node: tag for node, tag in tags.items() if tag and node in network.nodes.index}
