"""What was released keeps working. Add to these fixtures; never change or remove one."""

import csv
import json
from pathlib import Path

import keras
import numpy as np
import pytest
from interface import RECORD, interface
from reference import relative_error

import keras_bclista as kb
from keras_bclista.cli.sources import named_setup
from keras_bclista.inspection.binding import inspector_of_report

STORED = Path(__file__).with_name("fixtures") / "format_1"


def test_public_names_signatures_flags_and_columns():
    recorded, present = set(RECORD.read_text().splitlines()), set(interface())
    assert not recorded - present, "this breaks programs written for a release"
    assert not present - recorded, "record additions with: python tests/interface.py"


@pytest.mark.parametrize(
    "name",
    [
        "fista.keras",
        "paper_conv.keras",
        "plus_factored.keras",
        "folded.keras",
        "gated.keras",
        "preset",
    ],
)
def test_stored_models_predict_as_they_did(name):
    model = (
        kb.from_preset(STORED / name)
        if name == "preset"
        else keras.saving.load_model(STORED / name)
    )
    with np.load(STORED / "predictions.npz") as stored:
        assert relative_error(model(stored["fmc"]), stored[name]) < 1e-4


def test_stored_setups_open_whole():
    text = (STORED / "setup.json").read_text()
    stored, opened = json.loads(text), json.loads(kb.Setup.from_json(text).to_json())
    for part, value in stored.items():
        assert (
            value.items() <= opened[part].items()
            if isinstance(value, dict)
            else value == opened[part]
        )
    assert named_setup(str(STORED / "report.json")).probe.num_elements == 8


def test_results_keep_their_keys(tmp_path):
    setup = named_setup(str(STORED / "report.json"))
    capture = kb.read_capture(
        kb.simulate(setup, 1e-3, 8e-3), pitch_mm=0.6, sampling_mhz=25, velocity=5900
    )
    kb.reconstruct(capture, "fista", x_range_mm=(-2, 2), z_range_mm=(6, 10)).save(tmp_path)
    old, new = (json.loads((folder / "report.json").read_text()) for folder in (STORED, tmp_path))
    assert old.keys() <= new.keys()
    assert old["frames"][0].keys() <= new["frames"][0].keys()
    assert {"reflectivity", "tfm", "x_mm", "z_mm"} <= np.load(tmp_path / "result.npz").keys()


SECOND = STORED / "64b2905"


def test_a_stored_inspector_finds_its_flaws():
    with np.load(SECOND / "predictions.npz") as stored:
        outputs = keras.saving.load_model(SECOND / "inspector.keras")(stored["fmc"])
        assert outputs["num_indications"][0] == len(stored["indications"])
        found = outputs["indications"][0, : len(stored["indications"])]
        np.testing.assert_allclose(found[:, :2], stored["indications"][:, :2], atol=0.02)
        np.testing.assert_allclose(found[:, 2], stored["indications"][:, 2], rtol=0.02)
        np.testing.assert_allclose(outputs["wall_depth_mm"], stored["wall_depth_mm"], atol=0.02)


def test_a_stored_angled_setup_and_model():
    text = (SECOND / "angled_setup.json").read_text()
    model = keras.saving.load_model(SECOND / "angled.keras")
    assert json.loads(kb.Setup.from_json(text).to_json()) == json.loads(text)
    assert model.setup == kb.Setup.from_json(text)
    with np.load(SECOND / "predictions.npz") as stored:
        assert relative_error(model(stored["angled_fmc"]), stored["angled"]) < 1e-4


def test_a_stored_scans_report_gives_its_inspector_again():
    report = json.loads((SECOND / "scan" / "report.json").read_text())
    inspector = inspector_of_report(report, report["settings"]["model"]["value"], None, False)
    with np.load(SECOND / "predictions.npz") as stored:
        found = inspector(stored["fmc"])["indications"][0, :2, :2]
        np.testing.assert_allclose(found, stored["indications"][:, :2], atol=0.02)


THIRD = STORED / "a85cff9"


def stored_outputs(prefix):
    with np.load(THIRD / "predictions.npz") as stored:
        return {
            name.removeprefix(f"{prefix}/"): values
            for name, values in stored.items()
            if name.startswith(f"{prefix}/")
        }


@pytest.mark.parametrize("preset", ["flaw_detector", THIRD / "detector"])
def test_stored_detectors_predict_as_they_did(preset):
    outputs = kb.from_preset(preset)(stored_outputs("input"))
    for name, expected in stored_outputs(Path(preset).name).items():
        np.testing.assert_allclose(outputs[name], expected, rtol=1e-3, atol=1e-4)


def test_a_stored_inspector_decides_with_its_own_detector():
    frame = kb.read_capture(THIRD / "scan.mfmc").fmc(1)
    outputs = keras.saving.load_model(THIRD / "inspector.keras")(frame[None])
    stored = stored_outputs("inspector")
    assert outputs["num_flaws"][0] == stored["num_flaws"][1] == 2
    np.testing.assert_allclose(outputs["flaws"][0, :2, :10], stored["flaws"][1, :2, :10], atol=0.02)
    np.testing.assert_allclose(outputs["flaws"][0, :2, 5], stored["flaws"][1, :2, 5], atol=1e-3)


def test_a_stored_setup_with_a_part():
    text = (THIRD / "setup_with_part.json").read_text()
    assert json.loads(kb.Setup.from_json(text).to_json()) == json.loads(text)


def test_a_stored_reports_own_detector_is_found_or_asked_for(monkeypatch):
    report = json.loads((THIRD / "scan" / "report.json").read_text())
    with pytest.raises(kb.InputError, match="give `detector`"):
        inspector_of_report(report, "bclista_universal_v2", None, False)
    monkeypatch.chdir(THIRD)
    with pytest.warns(UserWarning, match="taken to be unchanged"):
        inspector = inspector_of_report(report, "bclista_universal_v2", None, False)
    assert inspector.detect.name == "detector"


def keys_within(record, path=""):
    if isinstance(record, list):
        return {key for each in record for key in keys_within(each, path)}
    if not isinstance(record, dict):
        return set()
    inner = (keys_within(value, f"{path}/{key}") for key, value in record.items())
    return {f"{path}/{key}" for key in record}.union(*inner)


def test_a_fine_tuned_detector_lists_its_rows_in_a_report_with_every_key(tmp_path):
    kb.reconstruct(
        kb.read_capture(THIRD / "scan.mfmc"),
        detector=THIRD / "detector",
        part=kb.Part(thickness=16e-3, sides=(-12e-3, 15e-3)),
        part_name="block 7",
        x_range_mm=(-4, 4),
        z_range_mm=(6, 13),
    ).save(tmp_path)
    folders = THIRD / "scan", tmp_path
    old, new = (json.loads((folder / "report.json").read_text()) for folder in folders)
    assert keys_within(old) <= keys_within(new)
    tables = ((folder / "flaws.csv").read_text("utf-8-sig").splitlines() for folder in folders)
    for was, row in zip(*map(csv.DictReader, tables), strict=True):
        assert row["kind"] == was["kind"]
        for name in ("x_mm", "z_mm", "length_mm", "probability"):
            assert float(row[name]) == pytest.approx(float(was[name]), abs=0.005)
