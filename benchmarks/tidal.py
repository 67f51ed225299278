"""A looped tidal network, by the twin and by SWMM's dynamic wave."""

import tempfile
import time
from pathlib import Path

import numpy as np

from twin.arrays import Floats
from twin.network.units import HOUR
from twin.studies.channels.boundaries import Boundaries, Boundary
from twin.studies.channels.model import Channels
from twin.studies.channels.unsteady import unsteady_flow

HOURS, EVERY, SETTLING_HOURS = 36, 600, 12
_RIVER = 60.0  # m³/s
_BEDS = {"sea": -4.0, "bay": -3.5, "a": -3.2, "b": -3.0, "c": -2.6, "d": -2.2, "river": -1.5}
# Two mouths and two loops: from, to, length and width.
_BRANCHES = (
    ("a", "sea", 3000, 80), ("b", "bay", 4000, 50), ("b", "a", 2000, 25), ("c", "a", 4000, 50),
    ("c", "b", 3000, 30), ("d", "c", 3000, 40), ("d", "b", 7000, 20), ("river", "d", 5000, 50),
)  # fmt: skip


def estuary(reach_length: float = 500) -> tuple[Channels, Boundaries]:
    """A tide of 2 m range, which reaches the second mouth 20 minutes late."""
    beds, reaches = dict(_BEDS), []
    for first, last, length, width in _BRANCHES:
        count = round(length / reach_length)
        chain = [first, *(f"{first}-{last}-{i}" for i in range(1, count)), last]
        beds |= zip(chain, np.linspace(_BEDS[first], _BEDS[last], count + 1).tolist(), strict=True)
        reaches += [(chain[i], chain[i + 1], length / count, width) for i in range(count)]
    names = tuple(beds)
    first_names, last_names, lengths, widths = zip(*reaches, strict=True)
    channels = Channels(
        node_ids=names,
        bed=np.array(list(beds.values())),
        level=np.array([0.0 if name in ("sea", "bay") else np.nan for name in names]),
        inflow=np.array([_RIVER * (name == "river") for name in names]),
        reach_ids=tuple(f"r{k}" for k in range(len(reaches))),
        start=np.array([names.index(name) for name in first_names]),
        end=np.array([names.index(name) for name in last_names]),
        length=np.array(lengths),
        width=np.array(widths, float),
        manning=np.full(len(reaches), 0.03),
    )
    seconds = np.arange(0.0, HOURS * HOUR + 1, EVERY)
    tides = (np.sin(2 * np.pi * np.maximum(seconds - lag, 0) / (12.42 * HOUR)) for lag in (0, 1200))
    return channels, Boundaries(tuple(Boundary(i, True, seconds, t) for i, t in enumerate(tides)))


def swmm_text(channels: Channels, boundaries: Boundaries) -> str:
    """An outfall takes one conduit, as each mouth here has."""
    names, tides = channels.node_ids, {series.node: series for series in boundaries.series}
    lines = [
        "[OPTIONS]\nFLOW_UNITS CMS\nFLOW_ROUTING DYNWAVE\nINERTIAL_DAMPING NONE",
        "NORMAL_FLOW_LIMITED FROUDE\nROUTING_STEP 15\nVARIABLE_STEP 0\nHEAD_TOLERANCE 1e-8",
        "MAX_TRIALS 30",
        "START_DATE 01/01/2026\nEND_DATE 01/03/2026",
    ]
    for node, (name, bed) in enumerate(zip(names, channels.bed, strict=True)):
        if node in tides:
            lines.append(f"[OUTFALLS]\n{name} {bed} TIMESERIES {name} NO\n[TIMESERIES]")
            points = zip(tides[node].seconds / HOUR, tides[node].values, strict=True)
            lines += [f"{name} {hours} {level}" for hours, level in points]
        else:
            lines.append(f"[JUNCTIONS]\n{name} {bed} 10 {-bed} 0 0")
    for k, name in enumerate(channels.reach_ids):
        ends = f"{names[channels.start[k]]} {names[channels.end[k]]}"
        lines.append(f"[CONDUITS]\n{name} {ends} {channels.length[k]} {channels.manning[k]} 0 0 0")
        lines.append(f"[XSECTIONS]\n{name} RECT_OPEN 10 {channels.width[k]} 0 0 1")
    return "\n".join([*lines, f'[INFLOWS]\nriver FLOW "" FLOW 1 1 {_RIVER}\n'])


def swmm_states(channels: Channels, boundaries: Boundaries) -> tuple[Floats, Floats]:
    """Levels and flows at each report time after the first."""
    from pyswmm import Links, Nodes, Simulation  # type: ignore[import-untyped,import-not-found,unused-ignore]

    levels, flows = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "estuary.inp"
        path.write_text(swmm_text(channels, boundaries))
        with Simulation(str(path)) as swmm:
            nodes = [Nodes(swmm)[name] for name in channels.node_ids]
            links = [Links(swmm)[name] for name in channels.reach_ids]
            swmm.step_advance(EVERY)
            for _ in zip(range(HOURS * HOUR // EVERY), swmm, strict=False):
                levels.append([node.head for node in nodes])
                flows.append([link.flow for link in links])
    return np.array(levels), np.array(flows)


def differences(reach_length: float = 500) -> tuple[float, float, float]:
    """The worst of level in m and of flow in m³/s once both have settled, and the peak flow."""
    channels, boundaries = estuary(reach_length)
    ours = unsteady_flow(channels, boundaries, every=EVERY)
    levels, flows = swmm_states(channels, boundaries)
    settled = ours.seconds[1:] >= SETTLING_HOURS * HOUR
    level, flow = np.abs(ours.level[1:] - levels)[settled], np.abs(ours.flow[1:] - flows)[settled]
    return float(level.max()), float(flow.max()), float(np.abs(ours.flow).max())


def main() -> None:
    for length in (1000, 500, 250):
        level, flow, peak = differences(length)
        started = time.process_time()
        run = unsteady_flow(*estuary(length), every=EVERY)
        print(
            f"Reaches of {length} m: levels within {level * 1e3:.1f} mm of SWMM's, flows within "
            f"{flow:.2f} of {peak:.0f} m³/s; volume error {run.volume_error:.1g}; "
            f"{run.steps} steps in {time.process_time() - started:.2f} s"
        )


if __name__ == "__main__":
    main()
