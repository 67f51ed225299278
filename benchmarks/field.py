"""Made-up towns with the mess of field data and nothing declared, scored at every junction."""

import argparse
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.scoring import describe_heads, run_case
from twin_simulators.field_case import make_field_case
from twin_simulators.zoned_case import make_zoned_case


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=range(11, 31))
    parser.add_argument("--side", type=int, default=22, help="of each of six square districts")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--declared", action="store_true", help="the site lists the valves")
    parser.add_argument("--zoned", action="store_true", help="four small zones with valve chambers")
    options = parser.parse_args()
    for seed in options.seeds:
        with TemporaryDirectory() as name:
            folder = Path(name)
            if options.zoned:
                case = make_zoned_case(folder, seed)
            else:
                case = make_field_case(folder, seed, options.side, options.days, options.declared)
            run = run_case(folder)
        blamed = {event.element for _, event in run.events if event.kind == "sensor_fault"}
        links = [event.element for _, event in run.events if event.kind == "link_changed"]
        print(
            f"Draw {seed}: {describe_heads(run)}; "
            f"failed sensors missed {sorted({*case.failed_gauges} - blamed)}, "
            f"good sensors blamed {sorted(blamed - {*case.failed_gauges})}; links {links}; "
            f"{dict(Counter(str(event.kind) for _, event in run.events))}",
            flush=True,
        )


if __name__ == "__main__":
    main()
