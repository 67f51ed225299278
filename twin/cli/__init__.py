"""The `twin` command."""

import logging
import os
import sys

from twin.cli.commands import app
from twin.errors import InputError, TwinError


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    try:
        app(prog_name="twin")
    except InputError as error:
        count = sum(problem.is_error for problem in error.problems)
        sys.exit(f"{error}\n{count} error{'s' * (count != 1)}.")
    except TwinError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: {error.filename or 'the system says'}: {error.strerror or error}")
    except Exception as error:
        if os.environ.get("TWIN_DEBUG"):
            raise
        sys.exit(f"error: a fault in the twin itself: {error!r}. TWIN_DEBUG=1 shows where.")
