from contextlib import closing

import pytest

import twin
from tests.support.cycles import NOON
from tests.support.networks import BLOCK9
from tests.support.room import COMMANDS_ON, Room
from tests.support.servers import Mosquitto
from tests.support.wire import site_for
from twin.site.loading import load_site
from twin_simulators.plant import Plant


@pytest.fixture(scope="session")
def block9():
    return load_site(BLOCK9 / "site.toml")


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def room(tmp_path, broker):
    """Block 9 with commands on, after its first cycle with readings."""
    with Room(site_for(tmp_path, broker, more=COMMANDS_ON), broker) as room:
        room.step()
        yield room


@pytest.fixture
def plant(block9):
    with closing(Plant(block9, NOON, seed=1)) as plant:
        yield plant


@pytest.fixture
def path(tmp_path):
    """Where `read` puts its model."""
    return tmp_path / "model.inp"


@pytest.fixture
def read(path):
    def read_model(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return twin.read_inp(path)

    return read_model


@pytest.fixture
def solve(read):
    return lambda content: twin.Solver(read(content)).solve()
