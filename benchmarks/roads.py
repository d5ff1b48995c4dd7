"""Whether travel time by road forecasts better than a straight line, in two real cities."""

import warnings

import motac_jax as mj
from benchmarks.harness import Row, data_file, in_fresh_process
from benchmarks.panels import PANELS

_ROADS = {
    "Porto Alegre crashes": "porto_alegre/poa.osm.pbf",
    "Pittsburgh violence": "pittsburgh/roads.geojson",
}


def compare(name: str) -> Row:
    """The default forecaster on the cells with a road, over its straight-line twin."""
    panel = PANELS[name]
    with warnings.catch_warnings(action="ignore", category=mj.DataWarning):
        cells = mj.Substrate.from_roads(data_file(_ROADS[name]), **panel.grid)
        counts = mj.bin_events(mj.read_events(data_file(panel.file)), cells)
    gain = mj.backtest(
        counts, {"hawkes": mj.HawkesForecaster()}, holdout=panel.holdout
    ).verdict.roads
    detail = f"{gain.low:.4f} to {gain.high:.4f}"
    return Row(f"{name}: roads over straight lines", gain.value, "nats per event", detail=detail)


def run() -> list[Row]:
    """There is no target: either answer is a finding."""
    return [in_fresh_process(compare, name)[0] for name in _ROADS]
