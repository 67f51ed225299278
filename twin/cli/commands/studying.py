"""The planning studies."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from twin.cli.arguments import AsJson, SiteOrModel

app = typer.Typer()
study = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(study, name="study", help="Planning studies: ageing, size, capacity and channel.")

Plot = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Save a page with charts.")]
Encoding = Annotated[
    str | None, typer.Option(help="The code page of files that are not Unicode, such as cp1251.")
]
Floor = Annotated[
    float | None,
    typer.Option("--min-pressure", min=0, max=1000, help="In m; by default the site's, or 20."),
]
DemandScale = Annotated[
    float, typer.Option(min=0.001, max=1000, help="Multiplies the demands of the model's time 0.")
]
Learned = Annotated[
    bool, typer.Option(help="Use the roughness and demands that a site has learned.")
]
SavedModel = Annotated[Path | None, typer.Option(metavar="FILE.inp", help="Save the result.")]


def _file(purpose: str) -> object:
    return typer.Option(metavar="FILE", help=purpose)


@study.command()
def ageing(
    path: Annotated[
        Path | None, typer.Argument(metavar="[SITE_OR_MODEL]", help="A network to age.")
    ] = None,
    diameter_mm: Annotated[float | None, typer.Option(min=1, max=2e4, help="Of one pipe.")] = None,
    years: Annotated[float | None, typer.Option(min=0, max=1000, help="That pipe's age.")] = None,
    formula: Annotated[
        Literal["1", "2", "A", "B"], typer.Option(case_sensitive=False, help="Of Ikeda's four.")
    ] = "1",
    tests: Annotated[Path | None, _file("Flow tests, to which the formula is refitted.")] = None,
    pipes: Annotated[Path | None, _file("The network's laying years and materials.")] = None,
    year: Annotated[int | None, typer.Option(help="To report; by default this one.")] = None,
    until: Annotated[int | None, typer.Option(help="The last to search; by default 50 on.")] = None,
    roughness_year: Annotated[
        int | None, typer.Option(help="When the model's roughness held; by default, when new.")
    ] = None,
    districts: Annotated[Path | None, _file("By default, the pressure zones.")] = None,
    floor: Floor = None,
    demand_scale: DemandScale = 1.0,
    learned: Learned = True,
    out: SavedModel = None,
    plot: Plot = None,
    as_json: AsJson = False,
    encoding: Encoding = None,
) -> None:
    """How cast iron loses capacity with age: one pipe, a refit to tests, or a whole network."""
    from twin.cli.studies.ageing import chosen_formula, pipe_report
    from twin.cli.studies.network_ageing import network_report
    from twin.cli.studies.report import deliver, joined
    from twin.cli.studies.subject import load_subject

    if (diameter_mm is None) != (years is None) or (path is None) != (pipes is None):
        raise typer.BadParameter("--diameter-mm goes with --years, and a network with --pipes")
    if path is None and any(each is not None for each in (year, until, districts, out)):
        raise typer.BadParameter("--year, --until, --districts and --out need a network")
    if diameter_mm is None and tests is None and path is None:
        raise typer.BadParameter(
            "give --diameter-mm and --years, --tests, or a network and --pipes"
        )
    law, reports = chosen_formula(formula, tests, encoding)
    if diameter_mm is not None and years is not None:
        reports.append(pipe_report(law, diameter_mm, years))
    if path and pipes:
        subject = load_subject(path, encoding, floor, demand_scale, learned)
        when = year, until, roughness_year
        reports.append(network_report(subject, law, pipes, districts, *when, out, encoding))
    deliver(joined(reports), as_json, plot)


@study.command()
def size(
    path: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="Holds nodes.csv and pipes.csv; or a site or model."),
    ],
    heads: Annotated[Path | None, _file("The heads wanted in a site or model.")] = None,
    stock: Annotated[str | None, typer.Option(metavar="MM,MM,...", help="Stock sizes.")] = None,
    rounding: Annotated[
        Literal["split", "up"],
        typer.Option("--round", help="Two sizes in series, or the next size up."),
    ] = "split",
    steps: Annotated[int | None, typer.Option(min=1, help="Stop after so many.")] = None,
    demand_scale: DemandScale = 1.0,
    learned: Learned = True,
    out: SavedModel = None,
    plot: Plot = None,
    as_json: AsJson = False,
    encoding: Encoding = None,
) -> None:
    """The diameters that give the wanted heads, and the stock sizes to build them from."""
    from twin.cli.studies.report import deliver
    from twin.cli.studies.size import sizing_report
    from twin.cli.studies.subject import load_subject

    if heads is None and (path.suffix.lower() in (".inp", ".toml") or demand_scale != 1):
        raise typer.BadParameter("a site or model needs --heads, and --demand-scale needs those")
    subject = load_subject(path, encoding, None, demand_scale, learned) if heads else None
    report = sizing_report(heads or path, subject, stock, rounding, steps, out, encoding)
    deliver(report, as_json, plot)


@study.command()
def capacity(
    path: SiteOrModel,
    variation: Annotated[float, typer.Option(help="Each demand's coefficient of variation.")] = 0.2,
    runs: Annotated[
        int | None, typer.Option(min=0, help="Of Monte Carlo; by default up to 500. 0 for none.")
    ] = None,
    add: Annotated[
        float, typer.Option(min=0, help="To the index, in four ways. 0 for none.")
    ] = 0.1,
    costs: Annotated[
        str | None,
        typer.Option(metavar="HEAD,ALPHA,BETA,GAMMA", help="By default the paper's, in yen."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks the random demands.")] = 0,
    floor: Floor = None,
    demand_scale: DemandScale = 1.0,
    learned: Learned = True,
    plot: Plot = None,
    as_json: AsJson = False,
    encoding: Encoding = None,
) -> None:
    """How much demand may vary before pressure fails, and what more capacity would cost."""
    from twin.cli.studies.capacity import capacity_report
    from twin.cli.studies.report import deliver
    from twin.cli.studies.subject import load_subject

    subject = load_subject(path, encoding, floor, demand_scale, learned)
    deliver(capacity_report(subject, variation, runs, add, costs, seed), as_json, plot)


@study.command()
def channel(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Holds nodes.csv and reaches.csv.")],
    method: Annotated[
        Literal["node", "loop"], typer.Option(help="Solve for levels, or for flows around loops.")
    ] = "node",
    series: Annotated[Path | None, _file("Levels and inflows by time, for unsteady flow.")] = None,
    hours: Annotated[float | None, typer.Option(help="By default, to the series' end.")] = None,
    every: Annotated[float | None, typer.Option(metavar="SECONDS", help="Between reports.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For levels.csv and flows.csv.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    encoding: Encoding = None,
) -> None:
    """Steady or unsteady flow in a network of open channels."""
    from twin.cli.studies.channel import steady_report, unsteady_report
    from twin.cli.studies.report import deliver
    from twin.studies.channels.model import read_channels

    if series is None and any(each is not None for each in (hours, every, out)):
        raise typer.BadParameter("--hours, --every and --out are for unsteady flow: give --series")
    channels = read_channels(folder, encoding=encoding)
    if series is None:
        report = steady_report(channels, method)
    else:
        report = unsteady_report(channels, series, method, hours, every, out, encoding)
    deliver(report, as_json, plot)
