"""`twin init`: a site to start from."""

from pathlib import Path

from twin.cli.offline import load_only_site
from twin.cli.terminal import counted, out
from twin.site.template import write_site


def init_site(
    model: Path, folder: Path, encoding: str | None, gauges: int | None, valves: int | None
) -> None:
    path = write_site(model, folder, encoding, gauges, valves)
    site = load_only_site(path)
    proposed = f"{counted(len(site.sensors), 'sensor')} and {counted(len(site.valves), 'valve')}"
    out.print(f"Wrote {path}, which proposes {proposed} and a floor of {site.floor:g} m.")
    out.print("Edit it and sensors.csv to match the street. Then `twin check` and `twin run` it.")
