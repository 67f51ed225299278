"""Commands that learn from recorded readings."""

from pathlib import Path
from typing import Annotated

import typer

from twin.cli.arguments import (
    DateOrderOption,
    Out,
    SitePath,
)

app = typer.Typer()


@app.command()
def replay(
    site: SitePath,
    readings: Annotated[list[Path], typer.Argument(help="Wide or long CSV files.")],
    out: Out,
    every: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0.1, max=1e9, help="By default, write every cycle."),
    ] = None,
    date_order: DateOrderOption = None,
    advice: Annotated[bool, typer.Option(help="Advice takes most of the time.")] = True,
) -> None:
    """Run the cycles over recorded readings, using only the past at each."""
    from twin.cli.replay import run_replay

    run_replay(site, readings, out, every, date_order, advice)
