"""The demo's town keeps its water on any model that keeps its own for a week."""

from contextlib import closing
from datetime import timedelta

import pytest

from tests.support.cycles import NOON
from tests.support.sites import small_site
from twin.cli.demo.towns import first_evening, lasting_town, model_start
from twin.site.loading import load_site
from twin_simulators.plant import Character, Plant


def test_it_starts_at_the_models_time_zero_and_the_demo_on_an_evening(tmp_path):
    times = "START CLOCKTIME 6 AM"
    site = load_site(small_site(tmp_path, 'timezone = "Europe/Paris"', times=times))
    start = model_start(site, NOON + timedelta(days=3))
    assert site.model_seconds(start) == 0
    evening = first_evening(site, start + timedelta(hours=16))
    assert f"{evening.astimezone(site.zone):%a %H:%M}" == "Tue 21:00"


@pytest.mark.parametrize("hilltop", ["0", "0.01"], ids=["", "with a customer above the water"])
def test_a_model_with_no_supply_to_spare_gets_a_town_that_is_closer_to_it(tmp_path, hilltop):
    """The main brings only a little more than the customer takes."""
    town = {
        "junctions": f"A 0 11.5 flat|H 60 {hilltop} flat",
        "patterns": "flat 1",
        "reservoirs": "R 48",
        "tanks": "T 40 1 0 2 6 0",
        "pipes": "P R T 2000 150 120|Q T A 100 200 120|S A H 100 200 120",
    }
    site, worn = load_site(small_site(tmp_path, **town)), []
    start = model_start(site, NOON)
    for seed in range(3):
        character = lasting_town(site, start, seed, is_peak=True).character
        worn.append(character.wear)
        with closing(Plant(site, start, seed, True, character)) as plant:
            week = [plant.advance_to(start + timedelta(hours=hour)) for hour in range(169)]
        assert min(state.pressure[0] for state in week) > 35
    assert min(worn) < Character().wear


def test_so_does_a_model_without_tanks_that_has_no_pressure_to_spare(tmp_path):
    town = {"junctions": "A 0 20 flat", "patterns": "flat 1", "pipes": "P R A 3500 150 120"}
    site = load_site(small_site(tmp_path, **town))
    start = model_start(site, NOON)
    for seed in range(3):
        character = lasting_town(site, start, seed, is_peak=True).character
        with closing(Plant(site, start, seed, True, character)) as plant:
            assert (
                min(plant.advance_to(start + timedelta(hours=h)).pressure[0] for h in range(169))
                >= 0
            )


def test_a_model_that_runs_dry_by_itself_is_known_to(tmp_path):
    """The tank holds 157 m³, and the customer takes 7.2 m³/h."""
    town = {
        "junctions": "A 0 2 flat",
        "patterns": "flat 1",
        "reservoirs": "",
        "tanks": "T 40 2 0 4 10 0",
        "pipes": "P T A 100 200 120",
    }
    site = load_site(small_site(tmp_path, **town))
    for seed in range(3):
        assert (
            22
            <= lasting_town(site, model_start(site, NOON), seed, True).dry_after
            / timedelta(hours=1)
            < 36
        )
