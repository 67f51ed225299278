"""Real servers on loopback, and the twin as a process."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.parse
import urllib.request

import pytest

from twin.telemetry.broker import free_port

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        refuse = pytest.fail if os.environ.get("TWIN_REQUIRE_SERVERS") else pytest.skip
        refuse(f"{name} is not installed")
    return path


def eventually(probe, what, seconds=60, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return found


def get(url, **headers):
    """The status and the JSON body; (None, None) if nothing listens."""
    try:
        with _DIRECT.open(urllib.request.Request(url, headers=headers), timeout=10) as reply:
            return reply.status, json.loads(reply.read())
    except urllib.error.HTTPError as reply:
        with reply:
            is_json = reply.headers.get_content_type() == "application/json"
            return reply.code, json.loads(reply.read()) if is_json else None
    except OSError:
        return None, None


class Process:
    def __init__(self, command, log, port, **environment):
        self.command, self.log, self.port = command, log, port
        self.environment, self.process = environment, None

    def _listens(self):
        assert self.process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command,
                stdout=log,
                stderr=log,
                env=os.environ | self.environment,
                start_new_session=True,
            )
        eventually(self._listens, f"{self.command[0]} to listen")
        return self

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(20)
        finally:
            self.process.kill()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Mosquitto(Process):
    def __init__(self, folder, access="allow_anonymous true"):
        port, config = free_port(), folder / "mosquitto.conf"
        as_root = "user root\n" if os.geteuid() == 0 else ""
        config.write_text(
            f"listener {port} 127.0.0.1\n{access}\n{as_root}"
            "max_queued_messages 1000000\nmax_inflight_messages 1000\nset_tcp_nodelay true\n"
            f"persistence true\npersistence_location {folder}/\n"
        )
        super().__init__([program("mosquitto"), "-c", config], folder / "mosquitto.log", port)
        self.url = f"mqtt://127.0.0.1:{port}"


class InfluxDB(Process):
    def __init__(self, folder, needs_login=False):
        port, config = free_port(), folder / "influxdb.conf"
        config.write_text(
            "reporting-enabled = false\nreporting-disabled = true\n"
            f'bind-address = "127.0.0.1:{free_port()}"\n'
            f'[meta]\ndir = "{folder}/meta"\n'
            f'[data]\ndir = "{folder}/series"\nwal-dir = "{folder}/wal"\n'
            f"[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "127.0.0.1:{port}"\n'
            f"auth-enabled = {str(needs_login).lower()}\n"
        )
        super().__init__([program("influxd"), "-config", config], folder / "influxdb.log", port)
        self.url = f"http://127.0.0.1:{port}"

    def rows(self, query, **parameters):
        form = urllib.parse.urlencode({"db": "twin", "epoch": "u", "q": query, **parameters})
        with _DIRECT.open(f"{self.url}/query?{form}", b"", timeout=10) as reply:
            (result,) = json.loads(reply.read())["results"]
        return [
            dict(zip(series["columns"], values, strict=True))
            for series in result.get("series", [])
            for values in series["values"]
        ]


class Twin(Process):
    """`twin run` on a site whose file does not yet have an [http] section."""

    def __init__(self, site, http="", **environment):
        port = free_port()
        with site.open("a") as file:
            file.write(f"\n[http]\nport = {port}\n{http}\n")
        command = [sys.executable, "-m", "twin", "run", site]
        super().__init__(command, site.with_name("twin.log"), port, **environment)
        self.url = f"http://127.0.0.1:{port}"

    def kill(self):
        self.process.kill()
        self.process.wait()

    def health(self):
        return get(f"{self.url}/healthz")[1] or {}

    def wait_until_subscribed(self):
        eventually(lambda: get(f"{self.url}/healthz")[0] == 200, "the twin to subscribe")


class Demo(Process):
    def __init__(self, folder, *arguments):
        port = free_port()
        command = [sys.executable, "-m", "twin", "demo", "--port", str(port), *map(str, arguments)]
        super().__init__(command, folder / "demo.log", port)
        self.url = f"http://127.0.0.1:{port}"

    def start(self):
        super().start()
        eventually(lambda: get(f"{self.url}/api/v1/state")[0] == 200, "the first cycle", 200)
        return self


def run_twin(*arguments, typed=None, **environment):
    command = [sys.executable, "-m", "twin", *map(str, arguments)]
    environment = os.environ | environment
    done = subprocess.run(command, input=typed, capture_output=True, text=True, env=environment)
    assert "Traceback" not in done.stderr
    assert "a fault in the twin itself" not in done.stderr
    return done
