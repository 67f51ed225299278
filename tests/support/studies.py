"""Tables for the studies, and their commands run in this process."""

import json
from pathlib import Path

from typer.testing import CliRunner

from twin.cli.commands import app

DATA = Path(__file__).parents[1] / "data"


def tables(folder, **contents):
    """Rows are separated by "|"."""
    for name, rows in contents.items():
        (folder / f"{name}.csv").write_text(rows.replace("|", "\n") + "\n", encoding="utf-8")
    return folder


def study(*arguments):
    """What the command prints; an error is raised."""
    done = CliRunner().invoke(app, ["study", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout) if "--json" in arguments else done.stdout
