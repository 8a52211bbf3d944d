"""What was released keeps working. Add to these fixtures; never change or remove one."""

import json
from pathlib import Path

import keras
import numpy as np
import pytest
from interface import RECORD, interface
from reference import relative_error

import keras_bclista as kb
from keras_bclista.cli.sources import named_setup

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
