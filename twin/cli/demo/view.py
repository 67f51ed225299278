"""What the demo shows: a live screen on a terminal, and a line for each cycle anywhere else."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from twin.arrays import Floats
from twin.cli.demo.towns import is_dry
from twin.cli.terminal import err, out
from twin.cycle import CycleResult
from twin.errors import some_of
from twin.service.commands.orders import Orders
from twin.site.model import Site
from twin.site.sensors.kinds import HEAD_KINDS
from twin.site.valves.binding import Valve
from twin_simulators.plant import Truth

_ROWS, _MOVES_IN_A_LINE = 15, 6
_INTRODUCTION = (
    "{}, simulated by EPANET with worn pipes and demands that the twin's model "
    "does not know. A simulated operator approves a day plan, and the twin carries it out. "
    "End the plan on the page, and the valves are yours. Ctrl-C stops."
)
_RUN_DRY = (
    "The simulated town has run dry at {}. It follows the model through the day, so it needs the "
    "sources and pump controls that refill its tanks. Dry nodes count as 0 m."
)


def _wet_pressure(truth: Truth) -> Floats:
    return np.where(is_dry(truth), 0.0, truth.pressure)


@dataclass(frozen=True)
class Scene:
    site: Site
    result: CycleResult
    truth: Truth
    untouched: Truth  # the same town, had no valve been moved
    orders: Orders

    @property
    def clock(self) -> str:
        return f"{self.result.time.astimezone(self.site.zone):%a %H:%M}"

    @property
    def ungauged(self) -> list[int]:
        gauged = {s.element for s in self.site.sensors.values() if s.kind in HEAD_KINDS}
        return [n for n in range(self.site.network.nodes.junction_count) if n not in gauged]

    @property
    def dry(self) -> list[str]:
        ids = self.site.network.nodes.ids
        return [ids[node] for node in np.flatnonzero(is_dry(self.truth))]

    @property
    def worst_error(self) -> float:
        errors = np.abs(self.result.estimate.solution.head - self.truth.head)
        errors[is_dry(self.truth)] = np.nan
        return float(np.nanmax(errors[self.ungauged], initial=0.0))

    @property
    def saved(self) -> float:
        mean = self.site.mean_pressure
        return mean(_wet_pressure(self.untouched)) - mean(_wet_pressure(self.truth))

    @property
    def lowest(self) -> float:
        """Among the customers who have the site's own minimum pressure, or a higher one."""
        floor = self.site.pressure_limits(self.truth.time)[0]
        usual = floor >= min(self.site.floor, floor.max())
        return float(np.nanmin(_wet_pressure(self.truth)[usual], initial=np.inf))

    def pressures(self) -> str:
        mean, dry = self.site.mean_pressure(_wet_pressure(self.truth)), len(self.dry)
        return (
            f"mean {mean:.2f} m, saved {self.saved:z.2f} m, "
            f"lowest {self.lowest:.2f} m (minimum {self.site.floor:g} m)"
            + (f", {dry} dry" if dry else "")
        )

    @property
    def control(self) -> str | None:
        """Return the name of the plan or the automatic control that is in force, if any."""
        grant = self.orders.grant
        if grant is None or grant.state == "ended":
            return None
        name = "day plan" if grant.kind == "plan" else "automatic control"
        return f"{name}, paused" if grant.state == "paused" else name

    @property
    def steps(self) -> list[tuple[Valve, float, float]]:
        """Return each move's valve, start and end: the commands under a grant, or else advice."""
        if self.control:
            sent = ((v, self.orders.awaited.get(v.id)) for v in self.site.valves)
            return [(valve, move.start, move.setting) for valve, move in sent if move]
        return [(step.valve, step.start, step.end) for step in self.result.advice.steps]

    def moves(self) -> list[tuple[str, str, str]]:
        """The valves that are to move come first."""
        ends = {valve: f"{end:.1f}" for valve, _, end in self.steps}
        present = self.result.advice.present
        rows = [(valve.id, f"{now:.1f}", ends.get(valve, "")) for valve, now in present.items()]
        return sorted(rows, key=lambda row: len(rows) > _ROWS and not row[2])


class DemoView:
    def __init__(self, site: Site, title: str, addresses: str) -> None:
        self._introduction = _INTRODUCTION.format(title)
        self._addresses, self._floor = addresses, site.floor
        console = Console(markup=False, emoji=False, highlight=False)
        self._live = Live(console=console, auto_refresh=False) if console.is_terminal else None
        self._saved: list[float] = []
        self._reason: str | None = None
        self._lowest, self._has_run_dry = np.inf, False

    def __enter__(self) -> Self:
        out.print(self._introduction, soft_wrap=self._live is None)
        out.print(self._addresses)
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
        if self._saved:
            out.print(
                f"Over {len(self._saved)} cycles the twin saved {np.mean(self._saved):z.2f} m of "
                f"mean pressure. The lowest pressure was {self._lowest:.2f} m, against a "
                f"minimum of {self._floor:g} m."
            )

    def announce(self, news: str) -> None:
        (self._live.console if self._live else out).print(news, soft_wrap=self._live is None)

    def show(self, scene: Scene) -> None:
        reason = scene.orders.grant.reason if scene.orders.grant else None
        if reason and reason != self._reason:  # for opening early, pausing or ending
            self.announce(f"Valve control: {reason}")
        self._reason = reason
        self._saved.append(scene.saved)
        self._lowest = min(self._lowest, scene.lowest)
        if not self._has_run_dry and (dry := scene.dry):
            self._has_run_dry = True
            err.print(_RUN_DRY.format(some_of(dry)))
        if self._live:
            self._live.update(_screen(scene), refresh=True)
        else:
            out.print(_line(scene))


def _line(scene: Scene) -> str:
    steps, usual = scene.steps, "no move" if scene.control else scene.result.advice.verdict
    moves = ", ".join(
        f"{valve.id}: {start:.1f} to {end:.1f} {'%' if valve.curve else 'm'}"
        for valve, start, end in steps[:_MOVES_IN_A_LINE]
    )
    moves += f" and {len(steps) - _MOVES_IN_A_LINE} more" * (len(steps) > _MOVES_IN_A_LINE)
    return (
        f"{scene.clock} | {len(scene.result.estimate.fits)} readings | "
        f"estimate within {scene.worst_error:.2f} m of the truth at ungauged nodes"
        f"{' with water' if scene.dry else ''} | "
        f"pressure: {scene.pressures()} | {scene.control or 'advice'}: {moves or usual}"
    )


def _screen(scene: Scene) -> Group:
    estimate, ids = scene.result.estimate, scene.site.network.nodes.ids
    readings = [
        (f.sensor.tag, f"{f.sensor.from_si(f.measured):.2f}", f.sensor.unit) for f in estimate.fits
    ]
    true = _wet_pressure(scene.truth)
    heads = [
        (
            ids[node],
            f"{estimate.solution.pressure[node]:.2f} ±{2 * estimate.head_sd[node]:.2f}",
            f"{true[node]:.2f}",
        )
        for node in scene.ungauged[:_ROWS]
    ]
    tables = Table.grid(padding=(0, 2))
    tables.add_row(
        _table("Readings", ("tag", "value", "unit"), readings),
        _table("No gauge here (m, 95 %)", ("node", "estimate", "truth"), heads),
        _table(
            "Valves (% or m)", ("link", "now", "sent" if scene.control else "advice"), scene.moves()
        ),
    )
    return Group(
        Text.assemble((scene.clock, "bold"), "  ", (scene.pressures(), "bold cyan")),
        tables,
        Text.assemble(("Control: ", "bold"), scene.control or "advice only"),
        Text.assemble(("Advice: ", "bold"), scene.result.advice.reason),
    )


def _table(title: str, headings: tuple[str, ...], rows: list[tuple[str, str, str]]) -> Table:
    table = Table(title=title, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    for heading in headings:
        table.add_column(heading, justify="right", min_width=6)
    for row in rows[:_ROWS]:
        table.add_row(*row)
    return table
