"""A simulated month of the whole service on block 9: are memory, cycle time and the disk flat?"""

import logging
import statistics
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
    HandClock.speed = 1e6
    slower = "site.toml", "cycle_seconds = 60", f"cycle_seconds = {86400 // CYCLES_A_DAY}"
    with (
        TemporaryDirectory() as scratch,
        Mosquitto(folder := Path(scratch)) as broker,
        InfluxDB(folder) as influxdb,
    ):
        path = site_for(folder, broker, influxdb, slower, more=f"[history]\ndays = {DAYS_KEPT}")
        with Room(path, broker) as room:
            client, seconds = room.client(), []
            print("day  memory MB  median cycle ms  store MB")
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
                    median, seconds = 1000 * statistics.median(seconds), []
                    print(f"{day:3}  {resident_mb():9.0f}  {median:15.1f}  {disk:8.1f}", flush=True)
            print(f"{room.health.cycles:,} cycles, of which {room.health.failed_cycles} failed")


if __name__ == "__main__":
    main()
