"""The geometry of areas, against GeoPandas, pyproj and brute force."""

import geopandas
import numpy as np
import pytest
import shapely

import motac_jax as mj
from motac_jax.substrate.outlines import outlines
from motac_jax.substrate.substrate import follows_roads
from tests.substrate.area_files import box, districts, frame, row_of
from tests.substrate.road_files import GEOD, UTM, as_frame, place, road, seconds

DISTRICTS = districts()


def areas(shapes, **options):
    return mj.Substrate.from_areas(frame(shapes), "name", **options)


def geodesic_km2(shape):
    fine = shapely.orient_polygons(shapely.segmentize(shape, 0.001))
    return GEOD.geometry_area_perimeter(fine)[0] / 1e6


@pytest.fixture(scope="module")
def city():
    return mj.Substrate.from_areas(DISTRICTS, "name")


@pytest.mark.parametrize("crs", [4326, UTM, 3857])
def test_points_fall_where_a_spatial_join_puts_them(crs):
    lon, lat = np.random.default_rng(1).uniform((14.99, 51.99), (15.11, 52.07), (3000, 2)).T
    points = geopandas.GeoDataFrame(geometry=shapely.points(lon, lat), crs=4326).to_crs(crs)
    shapes = DISTRICTS.to_crs(crs)
    joined = points.sjoin(shapes, how="left")["index_right"].fillna(-1)
    np.testing.assert_array_equal(mj.Substrate.from_areas(shapes, "name").locate(lon, lat), joined)


def test_surfaces_bounds_and_centres(city):
    assert city.areas.names == tuple(DISTRICTS["name"])
    assert repr(city).startswith("Substrate(30 areas, ")
    np.testing.assert_allclose(city.area_km2, DISTRICTS.geometry.map(geodesic_km2), rtol=1e-4)
    np.testing.assert_allclose(city.bbox, DISTRICTS.total_bounds)
    # The first area's centroid is in its hole, and the last one's between its parts.
    np.testing.assert_array_equal(city.locate(city.lon, city.lat), np.arange(30))
    centroids = shapely.get_coordinates(shapely.centroid(DISTRICTS.geometry.values[1:-1]))
    np.testing.assert_allclose(np.c_[city.lon, city.lat][1:-1], centroids, rtol=0, atol=1e-9)
    with pytest.raises(mj.InputError, match=r"areas\.shapes"):
        city.polygons()


def test_a_point_on_a_border_goes_east_or_north_and_on_the_outer_edge_stays():
    corners = {"ne": (1, 1), "sw": (0, 0), "nw": (0, 1), "se": (1, 0)}
    four = areas({name: shapely.box(x, y, x + 1, y + 1) for name, (x, y) in corners.items()})
    points = {(1, 0.5): "se", (0.5, 1): "nw", (1, 1): "ne", (2, 2): "ne", (0, 0): "sw"}
    points |= {(2, 0.5): "se", (0.5, 2): "nw"}
    assert [four.areas.names[four.locate(*point)] for point in points] == list(points.values())
    lost = four.locate([np.nan, 720.5, 0.5, 3], [0.5, 0.5, 91, 3], snap_m=1000)
    np.testing.assert_array_equal(lost, -1)


def test_snapping_finds_the_nearest_border_within_reach(city):
    lon, lat = np.random.default_rng(2).uniform((14.99, 51.99), (15.11, 52.07), (1500, 2)).T
    points = geopandas.GeoSeries(shapely.points(lon, lat), crs=4326).to_crs(UTM).values
    shapes = DISTRICTS.segmentize(0.001).to_crs(UTM).values
    metres = shapely.distance(np.asarray(points)[:, None], np.asarray(shapes)) / 0.9996
    clear = np.abs(metres.min(1) - 300) > 0.5
    expected = np.where(metres.min(1) <= 300, metres.argmin(1), -1)
    np.testing.assert_array_equal(city.locate(lon, lat, snap_m=300)[clear], expected[clear])
    np.testing.assert_array_equal(city.locate(lon, lat, snap_m=np.inf), metres.argmin(1))


def test_adjacency_is_that_of_brute_force_even_with_gaps_and_slivers(city):
    shapes = np.asarray(DISTRICTS.to_crs(UTM).geometry)
    shared = shapely.length(shapely.intersection(shapes[:, None], shapes)) * (1 - np.eye(30))
    clear = (shared == 0) | (shared > 25)
    moves = np.random.default_rng(3).uniform(-0.3, 0.3, (30, 2))
    shaken = [shapely.affinity.translate(s, *move) for s, move in zip(shapes, moves, strict=True)]
    rough = mj.Substrate.from_areas(geopandas.GeoSeries(shaken, crs=UTM))
    assert "Slivers" in rough.notes[0]
    for each in city, rough:
        np.testing.assert_array_equal(each.adjacency().toarray()[clear], shared[clear] > 0)
        np.testing.assert_array_equal(each.adjacency(corners=True).toarray(), shared > 0)


def test_a_corner_is_not_a_border():
    board = areas({f"{x}{y}": box(x, y, x + 500, y + 500) for x in (0, 500) for y in (0, 500)})
    assert (board.adjacency().nnz, board.adjacency(corners=True).nnz) == (8, 12)


def test_outlines_are_closed_and_wound_as_geojson_asks(city):
    grid = mj.Substrate.from_points([179.999, -179.9999, 179.9], [0, 0, 0], cell_size_m=500)
    for substrate in city, grid:
        for polygons, km2 in zip(outlines(substrate), substrate.area_km2, strict=True):
            for rings in polygons:
                assert all((ring[0] == ring[-1]).all() and abs(ring).max() <= 180 for ring in rings)
                assert [shapely.LinearRing(r).is_ccw for r in rings] == [True, False][: len(rings)]
            shape = shapely.MultiPolygon([(shell, holes) for shell, *holes in polygons])
            assert geodesic_km2(shape) == pytest.approx(km2, rel=1e-4)


@pytest.mark.parametrize("form", ["jumping", "beyond 180", "cut", "projected"])
def test_an_area_across_the_180th_meridian(form):
    whole = shapely.box(179.9, -17, 180.1, -16.9) - shapely.box(179.99, -16.92, 180.02, -16.91)
    shapes = frame({"across": whole, "east": shapely.box(-179.9, -17, -179.8, -16.9)})
    wrapped = shapely.transform(whole, lambda xy: xy - 360 * (xy > 180))
    if form == "projected":
        shapes = shapes.to_crs(3460)
    elif form != "beyond 180":
        halves = whole & shapely.box(0, -90, 180, 90), whole & shapely.box(180, -90, 360, 90)
        cut = halves[0] | shapely.affinity.translate(halves[1], -360)
        shapes.loc[0, "geometry"] = cut if form == "cut" else wrapped
    fiji = mj.Substrate.from_areas(shapes, "name")
    lon = [179.95, 180, -180, -179.95, 180.05, -179.85, 0, -179.99]
    cells = fiji.locate(lon, [-16.95] * 7 + [-16.915])
    np.testing.assert_array_equal(cells, [0, 0, 0, 0, 0, 1, -1, -1])
    np.testing.assert_allclose(fiji.bbox[::2], (179.9, -179.8), rtol=0, atol=1e-6)
    assert fiji.area_km2[0] == pytest.approx(geodesic_km2(whole), rel=1e-4)
    assert abs(fiji.lon[0]) > 179.99
    assert fiji.adjacency().nnz == 2
    assert fiji.seconds.max() == pytest.approx(
        GEOD.inv(180, -16.95, 180.15, -16.95)[2] * 0.12, 0.01
    )


def test_areas_meet_and_points_snap_over_the_180th_meridian():
    west, east = shapely.box(179.9, 0, 180, 0.1), shapely.box(-180, 0, -179.9, 0.2)
    pair = areas({"w": west, "e": east})
    assert pair.adjacency().nnz == 2
    np.testing.assert_array_equal(pair.locate([180, 179.999], [0.05, 0.15], snap_m=200), [1, 1])


def test_an_area_round_the_pole():
    cap = frame({"cap": shapely.Point(0, 0).buffer(100_000)}, crs=3031)
    pole = mj.Substrate.from_areas(cap, "name")
    np.testing.assert_array_equal(
        pole.locate([0, 179, -90, 0], [-90, -89.5, -89.2, -88]), [0, 0, 0, -1]
    )


def test_straight_times_and_the_cutoff_that_suits():
    many = mj.Substrate.from_areas(districts(150, (10, 50, 12, 51)), "name")
    assert 20 <= np.median(np.diff(many.indptr) - 1) <= 25
    assert not len(many.isolated)
    assert f"{many.cutoff_s:,.0f} s suits" in many.notes[-1]
    j, k = many.receivers, many.sources
    metres = GEOD.inv(many.lon[j], many.lat[j], many.lon[k], many.lat[k])[2]
    np.testing.assert_allclose(many.seconds, metres * 3.6 / 30, rtol=1e-6, atol=1e-6)
    assert areas({"only": box(0, 0, 50, 50)}).cutoff_s == 300
    walked = mj.Substrate.from_areas(row_of("a", "b", "c"), "name", profile="walk", cutoff_s=800)
    np.testing.assert_allclose(walked.seconds, [0, 720, 720, 0, 720, 720, 0], rtol=1e-3)


def test_times_by_road_run_between_the_points_nearest_the_centres():
    roads = [
        road((100, 400), (1900, 400), maxspeed="36", oneway="yes", name="Out"),
        road((1900, 400), (1900, 900), (100, 900), (100, 400), maxspeed="36", oneway="yes"),
        road((480, 500), (520, 500)),  # at a centre, but joined to nothing
    ]
    town = mj.Substrate.from_areas(row_of("a", "b", "lake"), "name", as_frame(roads), cutoff_s=900)
    a, b, lake = (500, 500), (1500, 500), (2500, 500)
    assert seconds(town, a, b) == pytest.approx(100, rel=1e-3)
    assert seconds(town, b, a) == pytest.approx(360, rel=1e-3)
    typical = (1000 / 100 + 1000 / 360) / 2  # m/s as the crow flies
    assert seconds(town, lake, b) == seconds(town, b, lake) == pytest.approx(1000 / typical, 1e-3)
    assert any("No road enters 1 of 3 areas ('lake')" in note for note in town.notes)
    assert town.streets == ("Out", "Out", "")
    assert follows_roads(town)
    straight = town.straight_line()
    assert (straight.areas, follows_roads(straight)) == (town.areas, False)


def test_a_road_along_a_border_serves_both_areas_and_a_stray_one_is_named():
    roads = [road((1000, 0), (1000, 1000)), road((2400, 500), (2600, 500))]
    town = mj.Substrate.from_areas(row_of("a", "b", "c"), "name", as_frame(roads))
    assert seconds(town, (500, 500), (1500, 500)) == pytest.approx(0, abs=0.01)
    assert town.cut_off.tolist() == [2]
    assert any("(area 'c')" in note for note in town.notes)
    with pytest.raises(mj.InputError, match=r"no road is in any area.*coordinate systems"):
        areas({"far": box(9000, 0, 9500, 500)}, roads=as_frame(roads))


def test_the_smaller_area_keeps_an_overlap():
    shapes = {"county": box(0, 0, 3000, 3000), "town": box(1000, 1000, 2000, 2000)}
    for order in shapes, dict(reversed(shapes.items())):
        with pytest.warns(mj.DataWarning, match="'county' does 100% of 'town'"):
            both = areas(order)
        assert both.areas.names[both.locate(*place(1500, 1500))] == "town"
        np.testing.assert_allclose(sorted(both.area_km2), [1, 8], rtol=1e-3)
        assert both.adjacency().nnz == 2


@pytest.mark.parametrize(
    "others", [[(0, 0, 2000, 1000)], [(0, 0, 900, 1000), (900, 0, 2000, 1000)]]
)
def test_an_area_that_others_cover_is_refused(others):
    shapes = {str(i): box(*sides) for i, sides in enumerate(others)}
    with pytest.raises(mj.InputError, match=r"'all' is wholly covered by '0'.*one level"):
        areas(shapes | {"all": box(0, 0, 2000, 1000)})


@pytest.mark.parametrize("crs", [4326, UTM])
def test_faulty_features_are_repaired_or_left_out_with_one_warning(crs):
    bow = shapely.Polygon([place(*p) for p in [(0, 0), (1000, 1000), (1000, 0), (0, 1000)]])
    shapes = [("bow", bow), ("void", None), ("twice", box(2000, 0, 3000, 1000))]
    shapes += [("line", shapely.LineString([(15, 52), (16, 53)])), ("empty", shapely.Polygon())]
    shapes += [("twice ", box(3000, 0, 4000, 1000)), (None, box(5000, 0, 6000, 1000))]
    shapes += [("mixed", shapely.GeometryCollection([box(7000, 0, 8000, 1000), bow.centroid]))]
    with pytest.warns(mj.DataWarning) as raised:
        found = mj.Substrate.from_areas(frame(shapes).to_crs(crs), "name")
    assert len(raised) == 1
    for words in "rings of 'bow'", "'void', 'line', 'empty'", "one area: 'twice'", "'unnamed 7'":
        assert words in str(raised[0].message)
    assert found.areas.names == ("bow", "twice", "unnamed 7", "mixed")
    np.testing.assert_allclose(found.area_km2, [0.5, 2, 1, 1], rtol=1e-3)


def test_chicago(shared_data):
    events = mj.read_events(shared_data / "skill" / "chicago_crime.csv.gz")
    city = mj.Substrate.from_areas(
        shared_data / "skill" / "chicago_community_areas.gpkg", "COMMUNITY"
    )
    with pytest.warns(mj.DataWarning, match="1,577 of 321,877 rows dropped: outside every area"):
        counts = mj.bin_events(events, city, snap_m=0)
    assert (counts.n_events, counts.n_cells) == (320_300, 77)
    assert counts.values[city.areas.names.index("AUSTIN")].sum() == 17_084
