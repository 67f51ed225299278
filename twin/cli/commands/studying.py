"""The planning studies."""

import typer

app = typer.Typer()
