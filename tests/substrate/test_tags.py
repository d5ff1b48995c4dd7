import math

import pytest

from motac_jax.substrate import tags

SPEEDS = {
    **{"50": 50, "50.0": 50, "7,5": 7.5, "50 km/h": 50, "30 mph": 48.28032, "10 knots": 18.52},
    **{"70|100": 85, "50;70": 60, "50,70": 60, "['30', '50']": 40, "[30, 50]": 40},
    **{"['30 mph' 'signals']": 48.28032, "|60": 60, "RO:urban": 50, "DE:zone:30": 30},
    **{"DE:zone30": 30, "BE-VLG:urban": 50, "none": 130, "walk": 5},
    **dict.fromkeys(["GB:zone20", "UK:zone:20", "GB-WLS:20", "GB:zone20 mph"], 32.18688),
    **dict.fromkeys(["0", "-1", "999", "signals", "fast", "", "nan"], math.nan),
}


@pytest.mark.parametrize(("text", "kmh"), SPEEDS.items())
def test_maxspeed(text, kmh):
    line = dict(tags.as_tags([("maxspeed", text)]))
    assert tags.stated_speed(line, "forward") == pytest.approx(kmh, nan_ok=True)


@pytest.mark.parametrize(
    ("line", "direction"),
    [
        *[({"oneway": value}, 1) for value in ("yes", True, "True", 1, 1.0, "[False, True]")],
        *[({"oneway": value}, -1) for value in ("-1", -1, "reverse", "TF")],
        *[({"oneway": value}, 0) for value in ("no", False, "False", 0, None, "reversible")],
        ({"junction": "roundabout"}, 1),
        ({"highway": "motorway"}, 1),
        ({"highway": "motorway", "oneway": math.nan}, 1),
        ({"highway": "motorway", "oneway": "no"}, 0),
        ({"highway": "trunk"}, 0),
        ({"oneway:motor_vehicle": "yes"}, 1),
        ({"oneway": "no", "oneway:motorcar": "-1"}, -1),
        ({"oneway": "yes", "oneway:vehicle": "no"}, 0),
        ({"oneway": "yes", "oneway:bicycle": "no"}, 1),
    ],
)
def test_oneway(line, direction):
    assert tags.direction(dict(tags.as_tags(line.items()))) == direction


@pytest.mark.parametrize(
    ("line", "drive", "walk"),
    [
        ({}, True, True),
        ({"highway": "i-95"}, True, True),
        ({"highway": "motorway"}, True, False),
        ({"highway": "service"}, False, True),
        ({"highway": "construction"}, False, False),
        ({"highway": "['residential', 'steps']"}, False, True),
        ({"highway": "['residential', 'service']"}, True, True),
        ({"highway": "residential", "access": "private"}, False, False),
        ({"highway": "residential", "access": "no", "motorcar": "yes"}, True, False),
        ({"highway": "residential", "motor_vehicle": "no"}, False, True),
        ({"waterway": "river"}, False, False),
        ({"natural": "cliff"}, False, False),
        ({"aeroway": "runway"}, False, False),
        *[
            ({"highway": v}, False, True)
            for v in ("ladder", "escalator", "crossing", "traffic_island")
        ],
        ({"highway": "demolished"}, False, False),
        ({"highway": "residential", "access": "military"}, False, False),
        ({"highway": "trunk", "motorroad": "yes"}, True, False),
        ({"highway": "trunk", "motorroad": "yes", "foot": "yes"}, True, True),
        ({"highway": "trunk", "motorroad": "no"}, True, True),
    ],
)
def test_who_may_use_a_road(line, drive, walk):
    assert [tags.use(line, how) == tags.Use.ROAD for how in ("drive", "walk")] == [drive, walk]


@pytest.mark.parametrize(
    ("point", "drive", "walk"),
    [
        *[({"barrier": v}, True, False) for v in ("bollard", "block", "cycle_barrier", "chain")],
        *[({"barrier": v}, False, False) for v in ("gate", "toll_booth", "cattle_grid", "kerb")],
        ({"barrier": "wall"}, True, True),
        ({"barrier": "bollard", "motor_vehicle": "yes"}, False, False),
        ({"barrier": "lift_gate", "motor_vehicle": "no"}, True, False),
        ({"barrier": "gate", "access": "private"}, True, True),
        ({"barrier": "gate", "locked": "yes"}, True, True),
        ({"barrier": "gate", "locked": "yes", "foot": "yes"}, True, False),
    ],
)
def test_whom_a_barrier_stops(point, drive, walk):
    assert [tags.blocks(point, how) for how in ("drive", "walk")] == [drive, walk]


DURATIONS = {
    **dict.fromkeys(["5", "5.0", "0:05", "00:05:00", "PT5M", "PT300S", "5 min", "4;6"], 300),
    **dict.fromkeys(["1:30", "90", "PT1H30M", "1h30", "1,5 h", "1 hour, 30 minutes"], 5400),
    **dict.fromkeys(["26:00", "P1DT2H"], 93_600),
    **dict.fromkeys(["", "0", "00:00", "varies", "5 miles", "-5", "1" * 50 + "x"], math.nan),
}


@pytest.mark.parametrize(("text", "seconds"), DURATIONS.items())
def test_duration(text, seconds):
    line = dict(tags.as_tags([("duration", text)]))
    assert tags.stated_seconds(line) == pytest.approx(seconds, nan_ok=True)
