"""The tables of places and of isolation valves, the model's own names, and coordinates."""

import numpy as np
import pytest

from tests.support.sites import refusal, small_site
from tests.support.streets import street_site
from tests.support.streets.images import png
from twin.site.loading import load_site
from twin.site.places.coordinates import CoordinateSystem

COMMENTED = {
    "junctions": "A 5 10 ;AMR|B 5 1 ;AMR|C 5 1 ;11.88",
    "reservoirs": "R 40 ;Mill Lane works",
    "pipes": "P R A 100 200 120 ;High Street|Q A B 100 200 120|S B C 900 200 120",
    "tags": 'NODE A DMA2|NODE "B" PVC|LINK P DMA9|NODE gone DMA3',
}


def test_a_place_has_a_label_with_the_nearest_address(tmp_path):
    places = load_site(street_site(tmp_path)).places
    assert places.label("node", "b2") == "Market square, High Street (b2)"
    assert places.label("node", "T") == "Hill tank, near Beacon Way (T)"
    assert places.label("link", "c3-d3") == "near 72 Church Road (c3-d3)"
    assert places.label("node", "d1") == "d1"  # over 300 m from any address
    assert places.customers_at(["e1", "e2", "d1"]) == 26
    assert list(places.critical_at(["e1", "h3"]).items()) == [("h3", "Dialysis patient")]


def test_the_model_names_only_its_assets_and_its_districts(tmp_path):
    places = load_site(small_site(tmp_path, **COMMENTED)).places
    assert [places.label("node", name) for name in "RAC"] == ["Mill Lane works (R)", "A", "C"]
    assert [places.of("node", name).district for name in "AB"] == ["DMA2", ""]
    assert places.of("link", "P").note == "High Street"


@pytest.mark.parametrize("remark", ["LEVEL SENSOR", "Head assumed", "added 2019", "TWL=40?"])
def test_a_remark_on_an_asset_is_not_its_name(tmp_path, remark):
    places = load_site(small_site(tmp_path, reservoirs=f"R 40 ;{remark}")).places
    assert (places.label("node", "R"), places.of("node", "R").note) == ("R", remark)


def test_the_site_may_say_what_the_tags_and_comments_mean(tmp_path):
    toml = '[places]\nmodel_tags = "district"\nmodel_comments = "address"'
    places = load_site(small_site(tmp_path, toml, **COMMENTED)).places
    assert (places.of("node", "B").district, places.of("link", "P").address) == (
        "PVC",
        "High Street",
    )


def test_a_table_as_a_spreadsheet_saves_it(tmp_path):
    table = "Customers by node\r\n\r\nID;Type;DMA;Connections;Critical\r\n"
    table += "h2;Junction;Süd;12,0;No\r\nh3;;\x1b[32mSÜD\x07;n/a;X\r\n"
    places = load_site(street_site(tmp_path, places_csv="\ufeff" + table)).places
    one, other = places.of("node", "h2"), places.of("node", "h3")
    assert (one.district, one.customers, one.critical) == ("Süd", 12, "")
    assert (other.district, other.customers, other.critical) == ("Süd", None, "Critical customer")


def test_every_fault_of_both_tables_is_reported_with_its_line(tmp_path):
    places = "element,kind,customers\nh22,,\nh2,,3\nh2,,4\nmain,,5\nh3,hydrant,\na1,,2.5\na2,,-1"
    valves = "valve,link,node,operable\nA,main,b1,\nB,mian,,\nC,U,,\nD,U,d2,\nC,main,R,\nE,h2-T,T,?"
    assert refusal(street_site(tmp_path, places_csv=places, valves_csv=valves)) == [
        "places.csv:2: error: the model has no node or link 'h22'; did you mean 'h2'?",
        "places.csv:4: error: node 'h2' is already on line 3",
        "places.csv:5: error: customers belong at a junction, and 'main' is none",
        "places.csv:6: error: kind must be node or link, not 'hydrant'",
        "places.csv:7: error: customers must be a whole number, not '2.5'",
        "places.csv:8: error: customers must be from 0 to 1e+07, not '-1'",
        "valves.csv:2: error: link 'main' ends at 'R' and 'a1', not at 'b1'",
        "valves.csv:3: error: the model has no link 'mian'; did you mean 'main'?",
        (
            "valves.csv:5: error: line 4 already puts a valve there on link 'U'; a link has at "
            "most one at each end, named under node"
        ),
        "valves.csv:6: error: valve 'C' is already on line 4",
        "valves.csv:7: error: operable must be yes or no, not '?'",
    ]


def test_an_id_of_both_a_node_and_a_link_needs_its_kind(tmp_path):
    (tmp_path / "p.csv").write_text("element,name\nA,Which")
    site = small_site(tmp_path, '[places]\ntable = "p.csv"', pipes="A R A 100 200 120")
    assert refusal(site) == ["p.csv:2: error: 'A' is both a node and a link; say which under kind"]


@pytest.mark.parametrize(
    ("crs", "point", "degrees"),
    [
        ("EPSG:6670", (0, 0), (131, 33)),  # the origin of Japan's zone II, which lists north first
        ("32631", (500_000, 0), (3, 0)),  # UTM zone 31 has its false origin on 3° E
        ("EPSG:4326", (130.4, 33.6), (130.4, 33.6)),
    ],
)
def test_x_is_east_whatever_the_systems_own_order(crs, point, degrees):
    assert CoordinateSystem(crs).degrees(np.array([point]))[0] == pytest.approx(degrees, abs=1e-7)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ('crs = "EPSG:0"', "is no known coordinate system"),
        ("crs = 4326", "are not on the earth"),
        ("crs = 27700", "outside the area of '27700'"),
        ('background = "https://u:secret@maps.example.org/tile.png"', "has {z}, {x} and {y}"),
        ('background = "ftp://u:secret@maps.example.org/{z}/{x}/{y}"', "starts with http://"),
        ('background = "https://u:secret@maps.example.org/{z}/{x}/{y}"', "tiles need the model's"),
        ('background = "town.png"', "needs its world file, 'town.pgw'"),
        ('background = "m.inp"', "must be an .mbtiles"),
        ('background = "none/{z}/{x}/{y}.png"', "there is no folder"),
        ('table = "none.csv"', "places.table: there is no file"),
    ],
)
def test_a_bad_setting_is_refused_and_no_secret_is_shown(tmp_path, setting, cause):
    (tmp_path / "town.png").write_bytes(png([[(0, 0, 0)]]))
    site = small_site(tmp_path, f"[places]\n{setting}", coordinates="A 4e6 5e6|R 4e6 5.0001e6")
    (message,) = refusal(site)
    assert message.startswith("site.toml:4: ")
    assert cause in message
    assert "secret" not in message
