"""The page at a city's size, in headless Chromium without a graphics card."""

import statistics
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.reference import NETWORKS
from tests.support.browser import chromium, visit
from tests.support.servers import Demo, eventually, get

WALL = {"width": 1920, "height": 1080}
REDRAWS = Path(__file__).with_name("redraws.js").read_text()


def main() -> None:
    model = NETWORKS / "wbh_bwsn_network_2.inp"
    with (
        TemporaryDirectory() as folder,
        Demo(Path(folder), "--network", model, "--speed", 10) as demo,
        chromium() as browser,
    ):
        eventually(
            lambda: get(f"{demo.url}/api/v1/live")[1]["overview"]["sensors"], "readings", 300
        )
        with visit(browser, f"{demo.url}/healthz", ["404"], viewport=WALL) as page:
            began = time.monotonic()
            page.goto(demo.url)
            page.wait_for_selector("canvas[aria-label*='12,527 nodes, showing pressure']")
            print(f"first view: {time.monotonic() - began:.2f} s")
            for name, times in page.evaluate(REDRAWS).items():
                print(
                    f"{name}: median {statistics.median(times):.1f} ms, worst {max(times):.1f} ms"
                )


if __name__ == "__main__":
    main()
