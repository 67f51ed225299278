from contextlib import closing

import pytest

import twin
from tests.support.cycles import NOON
from tests.support.networks import BLOCK9
from twin.site.loading import load_site
from twin_simulators.plant import Plant


@pytest.fixture(scope="session")
def block9():
    return load_site(BLOCK9 / "site.toml")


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
