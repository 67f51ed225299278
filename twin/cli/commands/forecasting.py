"""Commands that forecast demand."""

import typer

app = typer.Typer()
