import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.storage import codec
from motac_jax.storage.model_file import FORMAT_VERSION

RELEASED = Path(__file__).parent
EXPECTED = {
    f"{path.parent.name}/{name}": values
    for path in sorted(RELEASED.glob("format_*/forecasts.json"))
    for name, values in json.loads(path.read_text()).items()
}
KEY = jax.random.key(0)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_file_still_gives_its_forecast(name, tmp_path):
    """Each format's first release wrote its files, from synthetic data. Never rewrite them."""
    saved, again = mj.load_model(RELEASED / name), tmp_path / "again.motac"
    mj.save_model(saved.forecaster, again, history=saved.history, metadata=saved.metadata)
    assert saved.history.n_events > 0
    if name < "format_7":  # later ones keep single events only if they are needed
        assert saved.history.n_events == len(saved.history.log.time)
    for each in saved, mj.load_model(again):
        ahead = each.forecast(1, key=KEY)
        values = ahead.chance if ahead.mean is None else ahead.mean
        np.testing.assert_allclose(values[:, 0], EXPECTED[name], rtol=1e-5)
        assert each.metadata == {"about": "synthetic"}
        assert each.forecaster.describe() == saved.forecaster.describe()


def test_a_forecaster_of_format_1_is_refitted_as_it_was_saved():
    forecaster = mj.load_model(RELEASED / "format_1" / "hawkes.motac").forecaster
    assert (forecaster.drift, forecaster.auto, forecaster.model.drift) == (False, (), None)


def test_the_released_files_hold_every_class_that_can_be_saved():
    classes = set()
    for name in EXPECTED:
        with zipfile.ZipFile(RELEASED / name) as archive:
            classes |= {
                entry["class"] for entry in json.loads(archive.read("manifest.json"))["objects"]
            }
    assert classes == set(codec.MODULES)


@pytest.fixture
def file(town, tmp_path):
    mj.save_model(town.truth(), path := tmp_path / "town.motac", history=town.y)
    return path


def test_a_round_trip_loses_no_digit(town, file):
    saved = mj.load_model(file)
    assert saved.model.substrate == town.substrate
    assert saved.history.substrate is saved.model.substrate
    np.testing.assert_array_equal(saved.history, town.y)
    jax.tree.map(np.testing.assert_array_equal, saved.model, town.truth())


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_damage_anywhere_is_refused_or_harmless(town, file):
    whole, rng, refused = file.read_bytes(), np.random.default_rng(0), 0
    for length in 3, len(whole) // 2, len(whole) - 1:
        file.write_bytes(whole[:length])
        with pytest.raises(mj.ModelFileError, match="truncated or damaged"):
            mj.load_model(file)
    for place in rng.integers(0, len(whole), 150):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            saved = mj.load_model(file)
        except (mj.ModelFileError, mj.TooLargeError):
            refused += 1
        else:
            np.testing.assert_array_equal(saved.history, town.y)
            jax.tree.map(np.testing.assert_array_equal, saved.model, town.truth())
    assert refused > 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest, _: manifest.update(version=FORMAT_VERSION + 1), "newer release.*upgrade"),
        (lambda manifest, _: manifest.update(format="other"), "not a motac-jax model"),
        (lambda manifest, _: manifest["objects"][0].update({"class": "Popen"}), "unknown class"),
        (
            lambda manifest, _: manifest["objects"][0]["fields"].pop("seconds"),
            "fields of Substrate",
        ),
        (lambda _, members: members.pop("arrays/2.npy"), "damaged"),
        (lambda _, members: members.update({"arrays/1.npy": as_npy(np.full(9, 99))}), "damaged"),
    ],
)
def test_an_altered_file_is_refused(file, change, message):
    rewrite(file, change)
    with pytest.raises(mj.ModelFileError, match=message):
        mj.load_model(file)


def test_loading_runs_no_code(file, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    rewrite(file, lambda _, members: members.update({"arrays/0.npy": as_npy(np.array([Trap()]))}))
    (other := tmp_path / "pickled.motac").write_bytes(pickle.dumps(Trap()))
    for path in file, other:
        with pytest.raises(mj.ModelFileError):
            mj.load_model(path)
    assert not (tmp_path / "ran").exists()


def test_an_interrupted_write_leaves_the_old_file_whole(town, file, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = file.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mj.save_model(town.model(), file)
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]


def test_what_cannot_be_saved_is_explained(town, file):
    with pytest.raises(mj.InputError, match="model first"):
        mj.save_model(file, town.truth())
    with pytest.raises(mj.InputError, match="function cannot be saved"):
        mj.save_model(town.truth(), file, metadata={"f": lambda: 0})


def test_references_cannot_make_a_small_file_large(file):
    def repeat_an_array(manifest, members):
        members["arrays/999.npy"] = as_npy(np.zeros(1000))
        manifest["content"]["dict"]["metadata"] = {"dict": {"a": [{"array": 999}] * 200}}

    def double_an_object(manifest, _):
        for _ in range(60):
            pair = [{"object": len(manifest["objects"]) - 1}] * 2
            manifest["objects"].append({"class": "FreeLags", "fields": {"logits": pair}})

    whole = file.read_bytes()
    for change, message in (repeat_an_array, "more than once"), (double_an_object, "unfold"):
        file.write_bytes(whole)
        rewrite(file, change)
        with pytest.raises(mj.ModelFileError, match=message):
            mj.load_model(file)


def test_one_array_may_be_saved_under_two_names(town, file):
    mj.save_model(town.truth(), file, metadata=dict.fromkeys("ab", np.arange(3)))
    assert [array.tolist() for array in mj.load_model(file).metadata.values()] == [[0, 1, 2]] * 2


def test_areas_and_types_are_saved_and_checked(tmp_path):
    saved = mj.load_model(RELEASED / "format_4" / "areas.motac")
    history = saved.history
    assert (history.substrate.areas.names[1], list(history.types)) == ("01", ["theft", "arson"])
    assert history.types["arson"].substrate is history.substrate is saved.model.substrate
    assert len(history.types["arson"].log.time) == history.types["arson"].n_events
    assert history.substrate.locate(history.substrate.lon[2], history.substrate.lat[2]) == 2

    def overrun(manifest, members):
        fields = next(entry["fields"] for entry in manifest["objects"] if entry["class"] == "Areas")
        members[f"arrays/{fields['rings']['array']}.npy"] = as_npy(
            100 * history.substrate.areas.rings
        )

    mj.save_model(saved.forecaster, path := tmp_path / "m.motac", history=history)
    assert mj.load_model(path).history.substrate == history.substrate
    rewrite(path, overrun)
    with pytest.raises(mj.ModelFileError, match="rings do not fit"):
        mj.load_model(path)


class Cauchy(eqx.Module):
    scale: jax.Array

    def __call__(self, d):
        return 1 / (1 + (d / self.scale) ** 2)


def test_a_model_of_several_types_is_saved_whole(town, crimes, tmp_path):
    models = {name: town.model(kernel=Cauchy(np.array(9.0 * len(name)))) for name in crimes.types}
    model = mj.MultitypeHawkes(models, crimes.alpha)
    mj.save_model(model, path := tmp_path / "m.motac", history=crimes.y)
    saved, own = mj.load_model(path), mj.load_model(path, kernel=Cauchy(np.array(1.0)))
    assert tuple(saved.history.types) == saved.model.types == crimes.types
    jax.tree.map(np.testing.assert_array_equal, own.model, model)
    expected = mj.HawkesForecaster(model).forecast(crimes.y, 1, key=KEY).types["battery"].mean
    np.testing.assert_allclose(saved.forecast(1, key=KEY).types["battery"].mean, expected)

    def misshape(manifest, members):
        entry = next(each for each in manifest["objects"] if each["class"] == "MultitypeHawkes")
        members[f"arrays/{entry['fields']['borrowed']['array']}.npy"] = as_npy(np.zeros((3, 2)))

    rewrite(path, misshape)
    with pytest.raises(mj.ModelFileError, match="do not match"):
        mj.load_model(path)
