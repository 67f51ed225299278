"""How often the twin gives the right answer in small towns with one fault, over many seeds."""

import argparse
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.reference import SHARED
from benchmarks.scoring import Run, describe_heads, metres_between, run_case
from twin.estimation.detection.link_priors import links_in_line
from twin_simulators.street_faults import KINDS, StreetCase, make_street_case

_BLAMES = ("leak", "sensor_fault", "link_changed", "pump_fault", "low_reading", "model_misfit")
_EVENTS = {  # the event that is right, and the hours in which it must come
    "supply_lost": ("low_reading", 0.25),
    "boundary_opened": ("link_changed", 12),
    "boundary_shut": ("link_changed", 36),
    "pipes_shut": ("link_changed", 36),
    "pump_dry_metered": ("pump_fault", 0.5),
    "pump_dry": ("pump_fault", 2),
    "one_way_meter": ("sensor_fault", 36),
    "burst": ("leak", 6),
    "slow_leak": ("leak", 192),
}
_TWO_STREETS = 800.0  # m. These towns have a junction every 325 m, and 4 gauges in 16 of them


def mistakes(case: StreetCase, run: Run) -> list[str]:
    """Return all that is wrong with the twin's answer."""
    kind, hours = _EVENTS.get(case.kind, ("", 0))
    network, found, wrong = run.network, set(), []
    for time, event in run.events:
        about = [
            element
            for element in case.elements
            if event.kind == kind
            and time >= case.onset
            and _is_at(run, kind, element, event.element)
        ]
        found |= {*about} if time <= case.onset + timedelta(hours=hours) else set()
        is_moved = kind == event.kind == "leak" and time >= case.onset
        is_true = case.kind == "supply_lost" and event.element in ("GA", "GB")
        is_true |= case.kind == "pipes_shut" and event.kind == "low_reading"  # they do starve it
        if event.kind in _BLAMES and not (about or is_moved or is_true):
            wrong.append(f"{event.kind} {event.element} at {time:%d %H:%M}")
    wrong += [f"missed {element}" for element in case.elements if element not in found]
    has_customers = np.isin(run.nodes, np.array(network.nodes.ids)[network.demands.node])
    errors, deviations = np.abs(run.errors[:, has_customers]), run.deviations[:, has_customers]
    # In the cycle in which something begins, one odd reading cannot be told from a spike.
    is_later = np.array([time != case.onset for time in run.times])
    if (is_sure := (errors > 2) & (errors > 3 * deviations) & is_later[:, None]).any():
        wrong.append(f"sure and {errors[is_sure].max():.1f} m off")
    return wrong


def _is_at(run: Run, kind: str, true: str, named: str) -> bool:
    links = run.network.links
    if kind == "leak":
        return metres_between(run.network, true, named) <= _TWO_STREETS
    if kind == "link_changed":
        return named == true or links.index[named] in links_in_line(run.network, links.index[true])
    return named == true


def report_shared(case: Path) -> None:
    """The right answers are in the README beside the cases."""
    run = run_case(case)
    print(f"{case.name}: {describe_heads(run)}")
    for time, event in run.events:
        print(f"  {time:%d %H:%M} {event.kind} {event.element}: {event.message}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=range(20))
    parser.add_argument("--kinds", nargs="*", default=KINDS, choices=KINDS)
    parser.add_argument("--shared", action="store_true", help="list the shared cases' events first")
    options = parser.parse_args()
    if options.shared:
        for site in sorted((SHARED / "cases" / "street-faults").glob("*/site.toml")):
            report_shared(site.parent)
    for kind in options.kinds if options.seeds else ():
        right = 0
        for seed in options.seeds:
            with TemporaryDirectory() as folder:
                case = make_street_case(Path(folder), kind, seed)
                wrong = mistakes(case, run_case(case.folder))
            right += not wrong
            if wrong:
                where = f"{case.elements} from {case.onset:%d %H:%M}"
                print(f"  {kind}, seed {seed}, {where}: {'; '.join(wrong)}", flush=True)
        print(f"{kind}: {right} of {len(options.seeds)} right", flush=True)


if __name__ == "__main__":
    main()
