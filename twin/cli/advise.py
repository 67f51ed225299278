"""`twin advise`: the best settings for the model as it stands."""

from pathlib import Path

from twin.advice.adviser import advise
from twin.cli.offline import load_only_site
from twin.cli.terminal import describe, out
from twin.errors import TwinError
from twin.service.advice_report import advice_report
from twin.site.solving import solver_for, start_conditions


def advise_at_start(path: Path, as_json: bool) -> None:
    site = load_only_site(path)
    solver = solver_for(site)
    advice = advise(site, solver, solver.solve(start_conditions(site)), site.stated_settings)
    if advice.verdict == "withheld":
        raise TwinError(advice.reason)
    report = advice_report(site, advice)
    if as_json:
        out.print(report.model_dump_json(indent=2, exclude={"time", "expires"}))
        return
    out.print(report.reason)
    for move in report.moves:
        out.print(f"  valve {move.link!r}: {move.present:g} to {move.advised:g} {move.unit}")
    out.print(f"Now:   {describe(report.before)}")
    if report.moves:
        out.print(f"Then:  {describe(report.after)}")
    out.print("This takes the model as exact. Live advice keeps a margin above the floor.")
