"""Splits the text of an `.inp` file into sections and rows of fields."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from twin.errors import Problems, quote

MOST_BYTES = 512 << 20
LONGEST_LINE = 65_536
MOST_NODES = 2_000_000
MOST_LINKS = 2_000_000
MOST_LINES = 20_000_000

NODE_SECTIONS = ("JUNCTIONS", "RESERVOIRS", "TANKS")
LINK_SECTIONS = ("PIPES", "PUMPS", "VALVES")
_READ = (
    *NODE_SECTIONS, *LINK_SECTIONS, "DEMANDS", "EMITTERS", "LEAKAGE", "STATUS", "PATTERNS",
    "CURVES", "CONTROLS", "RULES", "OPTIONS", "TIMES", "COORDINATES",
)  # fmt: skip
_KEPT = (
    "TITLE", "TAGS", "ENERGY", "QUALITY", "SOURCES", "REACTIONS", "MIXING", "REPORT", "VERTICES",
    "LABELS", "BACKDROP", "ROUGHNESS",
)  # fmt: skip
_KNOWN = (*_READ, *_KEPT, "END")
_OLD_SPELLINGS = {"COORDS": "COORDINATES", "VERTEX": "VERTICES", "LEAKAGES": "LEAKAGE"}
_HEADING = re.compile(r"\[\s*([^\];]*?)\s*\]")
_FIELD = re.compile(r'"([^"]*)"?|(\S+)')


class Row(NamedTuple):
    line: int
    section: str
    fields: list[str]
    comment: str


@dataclass(frozen=True)
class Sections:
    rows: defaultdict[str, list[Row]]
    kept: defaultdict[str, list[str]]  # lines that hydraulics has no use for, as written

    def in_file_order(self, *names: str) -> list[Row]:
        return sorted(row for name in names for row in self.rows[name])


def split_sections(text: str, path: Path, problems: Problems) -> Sections | None:
    """The file's sections, or None if it is no model or is beyond a limit."""
    if text.count("\n") > MOST_LINES:
        problems.error(path, None, f"the file has more than the limit of {MOST_LINES:,} lines")
        return None
    lines = text.split("\n")
    if max(map(len, lines)) > LONGEST_LINE:
        number = next(n for n, line in enumerate(lines, 1) if len(line) > LONGEST_LINE)
        problems.error(path, number, f"longer than the limit of {LONGEST_LINE:,} characters")
        return None
    blocks = _blocks(lines, path, problems)
    if not blocks:
        problems.error(path, None, "no [JUNCTIONS] or other section: this is not an EPANET model")
        return None
    if not _within_limits(blocks, lines, path, problems):
        return None
    sections = Sections(defaultdict(list), defaultdict(list))
    for name, span in blocks:
        if name in _KEPT:
            sections.kept[name] += (lines[i].rstrip() for i in span if lines[i].strip())
        else:
            sections.rows[name] += _rows(name, lines, span)
    return sections


def _blocks(lines: list[str], path: Path, problems: Problems) -> list[tuple[str, range]]:
    """Each known section's name and the span of its lines."""
    headings = [i for i, line in enumerate(lines) if "[" in line and line.lstrip()[0] == "["]
    starts: list[tuple[int, str | None]] = []
    for i in headings:
        heading = _HEADING.match(lines[i].lstrip())
        name = _section_name(heading[1].upper()) if heading else None
        if name is None and starts and starts[-1][1] == "TITLE" and _is_prose(lines[i]):
            continue
        if heading and name and name != heading[1].upper():
            problems.warn(path, i + 1, f"read {quote(heading[0])} as [{name}]")
        starts.append((i, name))
    blocks: list[tuple[str, range]] = []
    ended = False
    for (i, name), (stop, _) in zip(starts, [*starts[1:], (len(lines), None)], strict=False):
        span = range(i + 1, stop)
        if name == "END":
            ended = True
        elif ended:
            if name in _READ and _count_rows(lines, span):
                problems.warn(path, i + 1, f"[{name}] stands after [END], so it is not read")
        elif name:
            blocks.append((name, span))
        else:
            _report_unknown(lines, i, span, path, problems)
    return blocks


def _is_prose(line: str) -> bool:
    """Whether a title's line merely begins with a bracket."""
    return bool(line.partition("]")[2].partition(";")[0].strip())


def _section_name(written: str) -> str | None:
    for name in (written, written + "S", _OLD_SPELLINGS.get(written)):
        if name in _KNOWN:
            return name
    return None


def _report_unknown(lines: list[str], i: int, span: range, path: Path, problems: Problems) -> None:
    written = lines[i].partition(";")[0].strip()
    if not _count_rows(lines, span):
        problems.warn(path, i + 1, f"unknown section {quote(written)}, which is empty")
        return
    # Skipping it could drop pipes or another program's pumps without a trace.
    hint = problems.suggest(written.strip("[]"), _KNOWN)
    problems.error(
        path,
        i + 1,
        f"unknown section {quote(written)}; move it below [END] if it does not affect flows{hint}",
    )


def _count_rows(lines: list[str], span: range) -> int:
    return sum(lines[i].lstrip()[:1] not in ("", ";") for i in span)


def _within_limits(
    blocks: list[tuple[str, range]], lines: list[str], path: Path, problems: Problems
) -> bool:
    for noun, names, most in (
        ("nodes", NODE_SECTIONS, MOST_NODES),
        ("links", LINK_SECTIONS, MOST_LINKS),
    ):
        spans = [span for name, span in blocks if name in names]
        if sum(map(len, spans)) > most and sum(_count_rows(lines, s) for s in spans) > most:
            problems.error(path, None, f"the model has more than the limit of {most:,} {noun}")
            return False
    return True


def _rows(section: str, lines: list[str], span: range) -> list[Row]:
    rows = []
    for i in span:
        data, _, comment = lines[i].partition(";")
        fields = _quoted_fields(data) if '"' in data else data.split()
        if fields:
            rows.append(Row(i + 1, section, fields, comment.strip()))
    return rows


def _quoted_fields(data: str) -> list[str]:
    fields = [quoted or bare for quoted, bare in _FIELD.findall(data)]
    while fields and not fields[-1].strip():  # spreadsheets leave `";"` at the end of a row
        fields.pop()
    return fields
