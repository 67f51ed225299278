"""Commands that compute a model as it stands."""

from typing import Annotated, Literal

import typer

from twin.cli.arguments import Encoding, LossConstants, Out, SiteOrModel

app = typer.Typer()


@app.command()
def check(path: SiteOrModel, encoding: Encoding = None) -> None:
    """Report every problem in a site or a model."""
    from twin.cli import offline

    offline.check(offline.load(path, encoding))


@app.command()
def solve(
    path: SiteOrModel,
    out: Out,
    method: Annotated[
        Literal["node", "loop"], typer.Option(help="Solve for heads, or for flows around loops.")
    ] = "node",
    constants: LossConstants = None,
    encoding: Encoding = None,
) -> None:
    """Write the state at the model's time 0."""
    from twin.cli import offline

    offline.solve(offline.load(path, encoding, constants), out, method)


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
