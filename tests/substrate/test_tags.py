import math

import pytest

from motac_jax.substrate import tags

SPEEDS = {
    **{"50": 50, "50.0": 50, "7,5": 7.5, "50 km/h": 50, "30 mph": 48.28032, "10 knots": 18.52},
    **{"70|100": 85, "50;70": 60, "50,70": 60, "['30', '50']": 40, "[30, 50]": 40},
    **{"['30 mph' 'signals']": 48.28032, "|60": 60, "RO:urban": 50, "DE:zone:30": 30},
    **{"DE:zone30": 30, "BE-VLG:urban": 50, "none": 130, "walk": 5},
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
    ],
)
def test_who_may_use_a_road(line, drive, walk):
    assert (tags.is_open(line, "drive"), tags.is_open(line, "walk")) == (drive, walk)
