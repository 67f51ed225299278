"""Commands that forecast demand."""

from pathlib import Path
from typing import Annotated

import typer

from twin.cli.arguments import DateOrderOption

app = typer.Typer()


@app.command()
def forecast(
    series: Annotated[list[Path], typer.Argument(help="Wide or long CSV or xlsx files.")],
    hours: Annotated[float, typer.Option(metavar="H", max=8784, help="How far ahead.")],
    timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="Where the customers live, such as Europe/Rome.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The CSV file to write. The bands go beside it.")
    ],
    holidays: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="A country or region, or none, and further dates: IT-TS,2026-12-24. "
            "By default, the zone's country.",
        ),
    ] = None,
    date_order: DateOrderOption = None,
    encoding: Annotated[
        str | None,
        typer.Option(help="The code page of a file that is not Unicode, such as cp1251."),
    ] = None,
) -> None:
    """Continue each column of a file of recorded flows, with 95 % bands."""
    from twin.cli.forecast import run_forecast

    run_forecast(series, hours, timezone, out, holidays, date_order, encoding)
