"""The map's places, the Isolate tab and the Districts screen, in Chromium.

With TWIN_SCREENSHOTS set to a folder, each view is saved there at a desk's and a phone's size.
"""

import json
import re
from datetime import timedelta

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium, look, pixels_of, press, visit
from tests.support.room import EVENING, PASSWORD
from tests.support.streets import EAST, NORTH, street_room
from tests.support.streets.history import show_leak, store_days
from tests.support.streets.images import png
from twin.network.units import M3H

HIGHLIGHTED, BELOW_MINIMUM = [0xD6, 0xC9, 0xEE], [0xC8, 0x16, 0x0E]
SEARCH_AREA = [0xF8, 0xDF, 0xB4]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def until_painted(page, colour, is_there=True):
    for _ in range(200):
        if (pixels_of(page, colour) > 20) == is_there:
            return
        page.wait_for_timeout(100)
    raise AssertionError(f"the map's pixels of {colour} stay at {pixels_of(page, colour)}")


def search(page, text):
    page.locator("#search input").fill(text)
    page.locator("#search input").press("Enter")


def sign_in(page):
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Name").fill("olga")
    dialog.get_by_label("Password").fill(PASSWORD)
    press(dialog, "Sign in")
    return dialog


def test_a_main_is_isolated_and_put_back(browser, tmp_path, broker):
    with street_room(tmp_path, broker) as room, visit(browser, room.url) as page:
        room.step()
        search(page, "9 orchard")
        element = page.locator("#element")
        expect(element).to_contain_text("St Anne's <b>clinic</b> (e2)")
        expect(element).to_contain_text(re.compile(r"51\.7559\d, -1\.2577\d"))
        look(page, "element")

        search(page, "b3-c3")
        press(element, "Isolate it")
        panel = page.locator("#isolate")
        expect(panel).to_contain_text("Close 4 valves. 116 customers at 3 junctions will be")
        expect(panel).to_contain_text("St Anne's <b>clinic</b>, 9 Orchard Close, loses supply.")
        until_painted(page, HIGHLIGHTED)
        look(page, "isolate")
        press(panel, "Valve V3 will not close")
        expect(panel).to_contain_text("Close 5 valves. 226 customers at 4 junctions")

        press(panel, "Mark as in place")
        dialog = sign_in(page)
        dialog.get_by_label("Title").fill("Burst <i>here</i>")
        look(page, "mark")
        press(dialog, "Mark as in place")
        job = panel.locator(".job")
        expect(job).to_contain_text(re.compile("Burst <i>here</i>in place"))
        room.plant.isolate(
            room.service.work.schedule.closed_links(room.site.network, room.clock.time)
        )
        assert sorted(room.step().cut_off) == ["b3", "c3", "e1", "e2"]
        expect(page.locator("#legend")).to_contain_text("off for work")
        until_painted(page, HIGHLIGHTED, is_there=False)
        assert pixels_of(page, BELOW_MINIMUM) == 0
        look(page, "in-place")

        press(job, "End the isolation")
        press(dialog, "End the isolation")
        expect(job).to_have_count(0)
        room.plant.isolate(frozenset())
        assert room.step().cut_off == []
        expect(page.locator("#legend")).not_to_contain_text("off for work")

        panel.get_by_label("Pipe, pump or valve").fill("h1-h2")
        press(panel, "Find the valves")
        expect(panel).to_contain_text(re.compile(r"Hill tank \(T\) lasts \d+\.\d h, and cannot be"))
        press(panel, "Plan it")
        dialog.get_by_label("Start").fill("2026-01-07T09:00")  # in London, though we are in Lima
        dialog.get_by_label("Expected end").fill("2026-01-07T11:30")
        press(dialog, "Plan the work")
        expect(job).to_contain_text(re.compile(r"Wed,? 7 Jan,? 09:00 to Wed,? 7 Jan,? 11:30"))


def test_districts_are_ranked_with_their_balance(browser, tmp_path, broker):
    room = street_room(tmp_path, broker)
    leaks = {"Hill": lambda day: 2 + 0.2 * day, "Lower town": lambda day: 0.5}
    store_days(room.site, EVENING - timedelta(days=10, hours=13), EVENING, leaks)
    with room, visit(browser, room.url) as page:
        room.step()
        page.get_by_role("navigation").get_by_text("Districts").click()
        rows = page.locator(".ranking tbody tr")
        expect(rows.locator("td:first-child")).to_have_text(
            ["Hill", "Lower town", "(whole network)"]
        )
        expect(rows.first).to_contain_text("rising 1.4\u00a0m³/h a week")
        expect(rows.nth(1)).to_contain_text("steady")
        look(page, "districts")
        press(rows.nth(1), "Lower town")
        expect(page.get_by_role("row", name="Real losses")).to_contain_text("estimated121212")
        expect(page.get_by_role("row", name="System input")).to_contain_text("measured")
        press(page, "Show on the map")
        until_painted(page, HIGHLIGHTED)
        expect(page.locator("#mode")).to_contain_text("District Lower town")


def test_a_leak_has_an_address_and_a_search_area(browser, tmp_path, broker):
    with street_room(tmp_path, broker) as room, visit(browser, room.url) as page:
        room.step()
        show_leak(room, "c3", 12 * M3H, ["b3-c3", "c3-d3"])
        page.reload()
        until_painted(page, SEARCH_AREA)
        search(page, "72 Church")
        element = page.locator("#element")
        expect(element).to_contain_text(re.compile(r"Road, at 51\.\d{5}, -1\.\d{5}\. Search 400"))
        look(page, "leak")
        with page.expect_download() as download:
            element.get_by_role("link", name="GeoJSON").click()
        features = json.loads(download.value.path().read_text("utf-8"))["features"]
        assert [each["properties"].get("link") for each in features] == [None, "b3-c3", "c3-d3"]


@pytest.mark.parametrize("background", ["town.png", "tiles/{z}/{x}/{y}.png"])
def test_the_background_lies_under_the_right_place(browser, tmp_path, broker, background):
    """Each has a red patch around the junction "e2" alone."""
    red, white = (200, 0, 0), (255, 255, 255)
    (tmp_path / "town.png").write_bytes(
        png([[red if (x, y) == (8, 1) else white for x in range(16)] for y in range(10)])
    )
    (tmp_path / "town.pgw").write_text(f"100\n0\n0\n-100\n{EAST + 330 - 800}\n{NORTH + 720}\n")
    (tmp_path / "tiles/17/65078").mkdir(parents=True)  # by the usual formula, from 51.7559, -1.2577
    (tmp_path / "tiles/17/65078/43439.png").write_bytes(png([[red]]))
    places = f'background = "{background}"\nbackground_max_zoom = 17\n'
    places += 'background_credit = "© <b>Survey</b>"'
    colour_under = """async (id) => {
        const [{ camera }, { placeOf }, { pointOf }] = await Promise.all(
            ["map/map.js", "site.js", "map/geometry.js"].map((name) => import(`/page/${name}`)));
        const [x, y] = pointOf(placeOf("node", id));
        camera.look(x, y, 0.8);
        await new Promise((done) => setTimeout(done, 300));
        const pen = document.querySelector("#background").getContext("2d");
        return [...pen.getImageData(camera.width / 2, camera.height / 2, 1, 1).data];
    }"""
    with street_room(tmp_path, broker, places=places) as room, visit(browser, room.url) as page:
        expect(page.locator("#credit")).to_contain_text("© <b>Survey</b>")
        seen = (page.evaluate(colour_under, "e2") for _ in range(50))
        assert any(r > 180 and g < 40 for r, g, _, _ in seen)
        look(page, f"background-{background[:4]}")
        r, g, *_ = page.evaluate(colour_under, "b2")
        assert r == g
        press(page, "Hide background")
        expect(page.locator("#background")).to_be_hidden()


def test_the_map_marks_the_valves_that_advice_would_move(browser, room):
    advised_colour = [0x24, 0x40, 0x5A]
    assert room.step().advice.moves
    with visit(browser, room.url) as page:
        until_painted(page, advised_colour)
        expect(page.locator("#legend")).to_contain_text("advised valve")
        look(page, "advised")
    links = room.site.network.links.index
    settings = room.client().read("map")["valve_settings"]
    assert settings[str(links["1"])] == pytest.approx(85, abs=1)
