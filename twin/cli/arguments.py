"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated, Literal

import typer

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
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
DateOrderOption = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, typer.Option(help="For dates such as 01/02/2026.")
]
