"""EPANET 2.3.5's answers in SI, and the public networks. The tests use these too."""

import csv
import os
from pathlib import Path
from typing import NamedTuple

from twin.arrays import Floats
from twin.network.model import Network
from twin_simulators.epanet import Link, Node, Option, Project, Time

SHARED = Path(os.environ.get("TWIN_SHARED", Path(__file__).parents[2] / "shared"))
NETWORKS = SHARED / "data" / "networks"


class State(NamedTuple):
    head: Floats
    flow: Floats
    demand: Floats


def corpus(marked: str | None = None) -> list[Path]:
    """The public networks, or those for which a column of their table is true."""
    table = NETWORKS.with_suffix(".csv")
    if not table.exists():
        return []
    with table.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [NETWORKS / row["file"] for row in rows if marked is None or row[marked] == "True"]


def epanet_states(
    path: Path, network: Network, duration: int = 0, accuracy: float = 1e-7, trials: int = 1000
) -> dict[int, State]:
    """At each report time. `network` only gives the units and the report step."""
    units, states = network.units, {}
    with Project(path) as epanet:
        epanet.set_option(Option.ACCURACY, accuracy)
        epanet.set_option(Option.TRIALS, trials)
        epanet.set_option(Option.EXTRA_TRIALS, 10)
        epanet.set_time(Time.DURATION, duration)
        epanet.start()
        while True:
            seconds = epanet.solve()
            if seconds % network.times.report_step == 0 and seconds <= duration:
                states[seconds] = State(
                    epanet.nodes(Node.HEAD) * units.length,
                    epanet.links(Link.FLOW) * units.flow,
                    epanet.nodes(Node.DEMAND) * units.flow,
                )
            if not epanet.advance():
                return states
