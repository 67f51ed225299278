"""The commands' arguments. Each imports its work when it runs, so that help is instant."""

from importlib import metadata
from pathlib import Path
from typing import Annotated, Literal

import typer

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="A site.toml.")]
SiteOrModel = Annotated[
    Path, typer.Argument(metavar="SITE_OR_MODEL", help="A site.toml or an EPANET .inp file.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the CSV files.")]
Encoding = Annotated[
    str | None, typer.Option(help="The code page of a model that is not Unicode, such as cp1251.")
]
LossConstants = Annotated[
    Literal["epanet", "paper"] | None,
    typer.Option(help="Whose Hazen-Williams constants; by default the site's."),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"twin {metadata.version('twin')}")
        raise typer.Exit


@app.callback()
def twin(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """A real-time digital twin for drinking-water networks. Start with `twin demo`."""


@app.command()
def demo(
    cycles: Annotated[int | None, typer.Option(min=1, help="Stop after this many cycles.")] = None,
    speed: Annotated[
        float, typer.Option(min=1, max=3600, help="Simulated seconds in a real one.")
    ] = 240,
    seed: Annotated[int, typer.Option(min=0, help="Picks the town's wear and demands.")] = 0,
) -> None:
    """Run a broker, a simulated town and the twin together, until Ctrl-C."""
    from twin.cli.demo import run_demo

    run_demo(cycles, speed, seed)


@app.command()
def run(site: SitePath) -> None:
    """Run the service: readings in, estimates and advice out."""
    from twin.cli.serving import run_site

    run_site(site)


@app.command()
def check(path: SiteOrModel, encoding: Encoding = None) -> None:
    """Report every problem in a site or a model."""
    from twin.cli import offline

    offline.check(offline.load(path, encoding))


@app.command()
def solve(
    path: SiteOrModel,
    out: Out,
    method: Annotated[Literal["node"], typer.Option(help="The nodal method.")] = "node",
    constants: LossConstants = None,
    encoding: Encoding = None,
) -> None:
    """Write the state at the model's time 0."""
    from twin.cli import offline

    offline.solve(offline.load(path, encoding, constants), out)


@app.command()
def simulate(
    path: SiteOrModel,
    out: Out,
    hours: Annotated[
        float | None, typer.Option(min=0, max=1e6, help="By default, the model's duration.")
    ] = None,
    constants: LossConstants = None,
    encoding: Encoding = None,
) -> None:
    """Write the state at every report time."""
    from twin.cli import offline

    offline.simulate(offline.load(path, encoding, constants), out, hours)


@app.command()
def advise(
    site: SitePath, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False
) -> None:
    """Find the best valve settings for the model's time 0, taken as exact."""
    from twin.cli.advise import advise_at_start

    advise_at_start(site, as_json)


@app.command()
def replay(
    site: SitePath,
    readings: Annotated[list[Path], typer.Argument(help="Wide or long CSV files.")],
    out: Out,
    every: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0.1, max=1e9, help="By default, write every cycle."),
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, typer.Option(help="For dates such as 01/02/2026.")
    ] = None,
    advice: Annotated[bool, typer.Option(help="Advice takes most of the time.")] = True,
) -> None:
    """Run the cycles over recorded readings, using only the past at each."""
    from twin.cli.replay import run_replay

    run_replay(site, readings, out, every, date_order, advice)
