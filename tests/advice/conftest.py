import pytest

from tests.support.towns.peaky import second_day


@pytest.fixture
def day():
    with second_day() as day:
        yield day


@pytest.fixture
def regular_day():
    with second_day(is_regular=True) as day:
        yield day
