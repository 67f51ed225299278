"""Three towns that EPANET computes, each of which differs from its model."""

import re
import shutil
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.reference import NETWORKS, SHARED
from twin.site.loading import load_site
from twin.site.model import Site
from twin.site.starter.template import write_site
from twin_simulators.plant import Character, Plant, Truth
from twin_simulators.ready_sites import block9

STEP, CYCLE = timedelta(minutes=5), timedelta(minutes=15)  # of the town, and of most operators
DAY = timedelta(days=1)
# Night demand is 0.3 of the mean, and the peaks are 1.6.
SHARP_DAY = (
    0.45, 0.35, 0.3, 0.3, 0.35, 0.6, 1.15, 1.6, 1.5, 1.25, 1.1, 1.1,
    1.15, 1.1, 1.0, 1.0, 1.1, 1.3, 1.55, 1.6, 1.4, 1.15, 0.9, 0.65,
)  # fmt: skip
_SPARE_AS_FOUND = 0.5  # m, at block 9's highest peak
_L_TOWN = SHARED / "cases" / "ltown-fortnight"
_NET3 = NETWORKS / "epanet_net3.inp"


@dataclass(frozen=True)
class Town:
    site: Site
    character: Character
    seed: int

    @property
    def start(self) -> datetime:
        """A Monday at 03:00, with no holiday in the fortnight after it."""
        return datetime(2026, 1, 19, 3, tzinfo=self.site.zone)

    def plant(self) -> Plant:
        return Plant(self.site, self.start, self.seed, character=self.character)

    def spare(self, truth: Truth) -> float:
        """Return the least pressure above a minimum, in m."""
        return float(np.min(truth.pressure - self.site.pressure_limits(truth.time)[0]))


def block_9(folder: Path, seed: int) -> Town:
    """Its demand is scaled so that the valves as found just serve the highest peak of 8 days."""
    shutil.copytree(
        block9().parent, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("data")
    )
    site = _every_five_minutes(load_site(folder / "site.toml"))
    town, available = Town(site, Character(day=SHARP_DAY), seed), 30 - site.floor
    for _ in range(2):
        with closing(town.plant()) as plant:
            times = (town.start + count * STEP for count in range(8 * DAY // STEP + 1))
            spare = min(town.spare(plant.advance_to(time)) for time in times)
        scale = ((available - _SPARE_AS_FOUND) / (available - spare)) ** 0.52
        day = tuple(scale * factor for factor in town.character.day)
        town = replace(town, character=replace(town.character, day=day))
    return town


def l_town(folder: Path, seed: int) -> Town | None:
    """With BattLeDIM's sensors, and remote set points on its three PRVs."""
    if not _L_TOWN.exists():
        return None
    for name in ("model.inp", "sensors.csv", "site.toml"):
        shutil.copyfile(_L_TOWN / name, folder / name)
    with (folder / "site.toml").open("a") as site, (folder / "sensors.csv").open("a") as sensors:
        for link in ("PRV-1", "PRV-2", "PRV-3"):
            site.write(f'\n[[valves]]\nlink = "{link}"\nkind = "pressure"\nmax = 60\n')
            sensors.write(f"S_{link},setpoint,{link},m,0.02\n")
    return Town(_every_five_minutes(load_site(folder)), Character(swell=0.04), seed)


def net_3(folder: Path, seed: int) -> Town | None:
    """EPANET's example with three tanks and two pumps, as `twin init` proposes it."""
    if not _NET3.exists():
        return None
    # The lake pump's hours are written out for one week from the start. Here they repeat daily.
    text = re.sub(r"AT TIME (1|15)\b", r"AT CLOCKTIME \1", _NET3.read_text())
    (model := folder / "net3.inp").write_text(re.sub(r".*AT TIME \d+.*\n", "", text))
    site = load_site(write_site(model, folder / "site", gauges=8, valves=6))
    return Town(_every_five_minutes(site), Character(swell=0.04, bias=0.05), seed)


def with_advice(site: Site, **changes: float) -> Site:
    advice = site.settings.advice.model_copy(update=changes)
    return replace(site, settings=site.settings.model_copy(update={"advice": advice}))


def _every_five_minutes(site: Site) -> Site:
    return replace(site, settings=site.settings.model_copy(update={"cycle_seconds": 300}))


TOWNS = {"block9": block_9, "ltown": l_town, "net3": net_3}
