"""A simulated month of the whole service on block 9: are memory, cycle time and the disk flat?"""

import logging
import statistics
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.room import HandClock, Room
from tests.support.servers import InfluxDB, Mosquitto
from tests.support.wire import site_for

DAYS, DAYS_KEPT, CYCLES_A_DAY = 30, 7, 288


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def main() -> None:
    logging.disable(logging.WARNING)
    HandClock.speed = 1e5
    slower = "site.toml", "cycle_seconds = 60", f"cycle_seconds = {86400 // CYCLES_A_DAY}"
    with (
        TemporaryDirectory() as scratch,
        Mosquitto(folder := Path(scratch)) as broker,
        InfluxDB(folder) as influxdb,
    ):
        path = site_for(folder, broker, influxdb, slower, more=f"[history]\ndays = {DAYS_KEPT}")
        with Room(path, broker) as room:
            client, seconds, used = room.client(), [], time.process_time()
            print("day  memory MB  median cycle ms  CPU ms a cycle  store MB")
            for day in range(1, DAYS + 1):
                for number in range(CYCLES_A_DAY):
                    advice = room.step().advice
                    room.plant.set_valves({move.link: move.advised for move in advice.moves})
                    room.wire.heard.clear()
                    seconds.append(room.health.cycle_seconds)
                    if number % 12 == 0:
                        for route in ("live", "map", "history?measurement=cycle"):
                            client.read(route)
                if day % 3 == 0:
                    disk = sum(file.stat().st_size for file in room.site.data_dir.iterdir()) / 1e6
                    median, spent = statistics.median(seconds), time.process_time() - used
                    figures = f"{1e3 * median:15.1f}  {1e3 * spent / len(seconds):14.1f}"
                    print(f"{day:3}  {resident_mb():9.0f}  {figures}  {disk:8.1f}", flush=True)
                    seconds, used = [], time.process_time()
            print(f"{room.health.cycles:,} cycles, of which {room.health.failed_cycles} failed")


if __name__ == "__main__":
    main()
