"""A fortnight of L-Town with bursts and failed gauges: the shared case, and draws like it.

Each is replayed by the `twin` command, told nothing of the faults, and scored on its second week.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from benchmarks.ltown_draws import SECOND_WEEK, SHARED_CASE, make_draw
from benchmarks.scoring import head_errors, score_events
from twin.site.loading import load_site


def replay(case: Path, out: Path, *options: str) -> float:
    began = perf_counter()
    arguments = map(str, (case / "site.toml", case / "readings.csv", "--out", out, *options))
    subprocess.run(
        [sys.executable, "-m", "twin", "replay", *arguments], check=True, capture_output=True
    )
    return perf_counter() - began


def report(name: str, case: Path, out: Path) -> None:
    seconds = replay(case, out, "--every", "3600")
    errors, deviations = head_errors(case, out, SECOND_WEEK)
    score = score_events(case, out, load_site(case).network)
    hours, metres = np.array(score.raised_after), np.array(score.placed_within)
    print(
        f"{name}: RMSE {np.sqrt(np.mean(errors**2)):.4f} m, worst {np.abs(errors).max():.2f}; "
        f"band holds {np.mean(np.abs(errors) < 1.96 * deviations):.1%}; "
        f"{np.sum((hours <= 3) & (metres <= 300))} of {len(hours)} bursts in time and in place "
        f"(hours {hours.round(1)}, metres {metres.round()}); "
        f"gauges named within {max(score.named_after):.1f} h; "
        f"false alarms {score.false_alarms}; {seconds:.0f} s",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=range(11, 17))
    parser.add_argument("--only-draws", action="store_true")
    options = parser.parse_args()
    if not SHARED_CASE.exists():
        sys.exit(f"The case is not in {SHARED_CASE}; set TWIN_SHARED.")
    with TemporaryDirectory() as name:
        folder = Path(name)
        if not options.only_draws:
            baseline = json.loads((SHARED_CASE / "baseline.json").read_bytes())
            print(f"Zone balance has an RMSE of {baseline['zone_balance_rmse_m']} m")
            report("The shared case", SHARED_CASE, folder / "out")
            print(f"Writing every cycle, it takes {replay(SHARED_CASE, folder / 'all'):.0f} s")
        for seed in options.seeds:
            report(f"Draw {seed}", make_draw(folder / "case", seed), folder / "out")


if __name__ == "__main__":
    main()
