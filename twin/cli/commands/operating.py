"""Commands for running a site and setting its valves."""

from typing import Annotated

import typer

from twin.cli.arguments import AsJson, SitePath

app = typer.Typer()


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
def advise(site: SitePath, as_json: AsJson = False) -> None:
    """Find the best valve settings for the model's time 0, taken as exact."""
    from twin.cli.advise import print_best_settings

    print_best_settings(site, as_json)
