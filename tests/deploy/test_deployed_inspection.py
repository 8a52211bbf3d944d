"""An exported `Inspector` gives what `reconstruct` gives."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import specimens
from reference import relative_error
from setups import small_probe

import keras_bclista as kb
from keras_bclista import cli
from keras_bclista.deploy.runtime import load_exported
from keras_bclista.deploy.signature import Signature
from keras_bclista.deploy.verify import differences, in_keras
from keras_bclista.inspection.binding import inspector_of_report
from keras_bclista.inspection.frame.table import Doubt
from keras_bclista.models.detector import KINDS
from keras_bclista.operators.traced import beamformers
from keras_bclista.training.scoring import sparse_peaks

ROOT = Path(__file__).parents[2]
ROUGH = {"effects": ("tail", "ring-down"), "snr_db": 30}


def listed(result, frame):
    rows = (row for row in result.indications if row.frame == frame)
    return np.array([(row.x_mm, row.z_mm, row.amplitude) for row in rows])


@pytest.fixture(scope="module")
def scan():
    """A wall that moves by 1 mm, an unsigned digitiser and a dead element; then bad frames."""
    frames = np.array([specimens.specimen(wall_mm=depth, **ROUGH) for depth in (16, 15)])
    frames[:, :, 5] = frames[..., 5] = 0
    frames += 40
    detector = kb.from_preset("flaw_detector")
    detector.calibration.assign(detector.calibration - np.float32([0, 3]))  # as if fine-tuned
    result = kb.reconstruct(specimens.opened(frames), detector=detector, **specimens.REGION)
    damaged = frames[0].copy()
    damaged[9, 2, 3] = np.nan
    denormal = (5000 * np.abs(frames[0] - 40)).astype(np.int32).view(np.float32)
    return np.array([*frames, damaged, 0 * frames[0] + 40, denormal]), result


def assert_same(outputs, result):
    assert outputs["num_indications"].tolist() == [2, 2, -1, -1, -1]
    for frame in (0, 1):
        found, expected = outputs["indications"][frame], listed(result, frame)
        np.testing.assert_allclose(found[:2, :2], expected[:, :2], atol=0.02)
        np.testing.assert_allclose(found[:2, 2], expected[:, 2], rtol=0.023)
        assert not found[2:].any()
    np.testing.assert_allclose(outputs["wall_depth_mm"], [16, 15, *[np.nan] * 3], atol=0.1)
    assert all(np.isnan(outputs[name][2:]).all() for name in ("reflectivity", "tfm", "indications"))


@pytest.mark.slow
def test_a_reports_export_in_onnx_runtime_alone(scan, tmp_path):
    (frames, result), model = scan, tmp_path / "model.onnx"
    (tmp_path / "report.json").write_text(json.dumps(result.report))
    flags = ["--setup", tmp_path / "report.json", "--indications", "--flaws", "--out", model]
    assert cli.main(["export", result.report["settings"]["model"]["value"], *map(str, flags)]) == 0
    np.save(f"{model}.in.npy", frames)
    subprocess.run([sys.executable, ROOT / "tests" / "consumer.py", "onnx", model], check=True)
    assert_same(outputs := np.load(f"{model}.out.npz"), result)
    assert outputs["num_flaws"].tolist() == [2, 2, -1, -1, -1]
    assert outputs["outcome"].tolist() == [1, 1, 2, 2, 2]
    assert outputs["cause"].tolist() == [0, 0, *[Doubt.UNUSABLE] * 3]
    names = ("x_mm", "z_mm", "length_mm", "height_mm", "probability")
    rows = [[getattr(row, name) for name in names] for row in result.flaws if not row.first_frame]
    np.testing.assert_allclose(outputs["flaws"][0, :2][:, [0, 1, 2, 3, 5]], rows, atol=0.02)
    np.testing.assert_allclose(outputs["flaws"][0, :2, 5], np.array(rows)[:, 4], atol=1e-3)

    client = [sys.executable, ROOT / "export/clients/onnx_client.py", model, f"{model}.in.npy"]
    printed = subprocess.check_output([*client, tmp_path / "maps.npy"], text=True)
    assert "frame 1: flaws" in printed
    assert "frame 1: x = -2.1" in printed
    assert "frame 3: NOT INSPECTED" in printed
    again = kb.reconstruct(specimens.opened(frames[:2]), model)
    np.testing.assert_allclose(listed(again, 1), listed(result, 1), atol=0.02)


@pytest.mark.slow
def test_a_half_matrix_needs_no_mirroring_and_an_older_report_still_binds(scan):
    frames, result = scan
    older = {
        key: value for key, value in result.report.items() if key not in ("survey", "detector")
    }
    older["settings"] = {}
    inspector = inspector_of_report(older, "bclista_universal", None, False)
    half = np.where(np.tri(16, dtype=bool), frames[:1], 0)
    outputs = inspector.served(half)
    assert float(outputs["wall_depth_mm"][0]) == pytest.approx(16, abs=0.1)
    np.testing.assert_allclose(outputs["indications"][0, :2, :3], listed(result, 0), atol=0.06)


@pytest.mark.parametrize("kind", [beamformers.SliceSum, beamformers.DelayAndSum])
@pytest.mark.slow
def test_a_pass_without_tables_in_onnx_runtime(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(beamformers, "SliceSum", kind)  # either can sum a convolution
    monkeypatch.setattr(beamformers, "_MAX_TABLE_BYTES", 0)
    frames, model = specimens.specimen(wall_mm=16)[None], tmp_path / "model.onnx"
    inspector = kb.build_inspector(specimens.opened(frames), **specimens.REGION)
    assert isinstance(inspector.observe.beamform, kind)
    kb.export_model(inspector, model)
    np.save(f"{model}.in.npy", frames)
    subprocess.run([sys.executable, ROOT / "tests" / "consumer.py", "onnx", model], check=True)
    (peaks,) = sparse_peaks(*[np.load(f"{model}.out.npz")["all"]] * 2, inspector.setup, [0], 20)
    expected = [flaw[:2] for flaw in specimens.FLAWS]
    np.testing.assert_allclose(1e3 * np.array(peaks)[:, :2], expected, atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::keras_bclista.errors.Notice")
def test_a_welds_export_lists_its_crack(tmp_path):
    capture = kb.read_capture(ROOT / "tests" / "fixtures" / "full_wave" / "weld.mfmc")
    options = {"thickness_mm": 7, "views": "T-T TT-T", "x_range_mm": (10, 22)}
    path = kb.export_model(kb.build_inspector(capture, **options), tmp_path / "m.onnx", flaws=True)
    outputs = load_exported(str(path)).signatures[0]({"fmc": capture.fmc()[None]})
    assert outputs["num_flaws"][0] >= 1
    assert outputs["flaws"][0, 0, [0, 7]] == pytest.approx([16.25, 6.1], abs=0.5)


@pytest.fixture(scope="module")
def trial():
    inspector = kb.build_inspector(
        specimens.opened(specimens.specimen(wall_mm=16)), **specimens.REGION
    )
    signature = Signature(inspector, indications=True, flaws=True)
    return signature, in_keras(signature, {"fmc": signature.trial["fmc"][1:]})


def test_an_export_is_checked_on_a_crack_and_a_wall(trial):
    signature, outputs = trial
    assert (outputs["num_flaws"][0], outputs["flaws"][0, 0, 6]) == (1, KINDS.index("planar"))
    assert outputs["wall_depth_mm"][0] == pytest.approx(16, abs=0.1)
    assert list(differences(signature, outputs, outputs)) == []


@pytest.mark.parametrize(
    ("name", "place", "error", "named"),
    [
        ("flaws", (0, 0, 2), 0.3, "length_mm of flaws"),
        ("flaws", (0, 0, 5), -0.1, "probability of flaws"),
        ("flaws", (0, 0, 6), 1, "kind of flaws"),
        ("indications", (0, 0, 0), 0.3, "x_mm of indications"),
        ("num_flaws", 0, -1, "num_flaws"),
        ("wall_depth_mm", 0, np.nan, "wall_depth_mm"),
        ("tfm", 0, 0.1, "tfm"),
    ],
)
def test_the_check_compares_every_output(trial, name, place, error, named):
    signature, outputs = trial
    wrong = outputs[name].copy()
    wrong[place] += error
    assert list(differences(signature, outputs | {name: wrong}, outputs)) == [named]


def test_a_graph_without_loops(tmp_path):
    model = kb.BCFISTA(small_probe(3), 3, engine="gram")
    path = kb.export_model(model, tmp_path / "model.onnx", loops=False)
    assert not {node.op_type for node in onnx.load(path).graph.node} & {"Loop", "If", "Scan"}
    fmc = kb.simulate(model.setup, 0, 7e-3)[None]
    assert relative_error(load_exported(str(path))(fmc), model(fmc)) < 1e-4
    with pytest.raises(kb.InputError, match="needs an Inspector"):
        kb.export_model(model, path, indications=True)
