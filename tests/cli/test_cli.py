import csv
import json
import os
import re
import subprocess
import sys
import time

import numpy as np
import pytest

import keras_bclista as kb
from keras_bclista.inspection.report import pictures
from keras_bclista.simulation.phantom import DEMO_FLAWS
from keras_bclista.zoo.loading import load_solver

COMMAND = [sys.executable, "-m", "keras_bclista"]
SMALL = ["--x-range", -3, 3, "--z-range", 6, 10]


def positions(folder):
    with open(folder / "flaws.csv") as file:
        return np.array([(float(row["x_mm"]), float(row["z_mm"])) for row in csv.DictReader(file)])


@pytest.fixture
def capture(tmp_path, bclista):
    path = tmp_path / r"$\alpha [red]試験.mfmc"
    assert bclista("simulate", "--out", path, "--elements", 8, "--flaw", 1, 8)[0] == 0
    return path


def test_help_presets_and_inspect_do_not_import_tensorflow(capture):
    code = (
        "import sys; sys.modules['tensorflow'] = sys.modules['keras'] = None\n"
        "from keras_bclista.cli import main; sys.exit(main())"
    )

    def output(*arguments):
        return subprocess.check_output([sys.executable, "-c", code, *arguments], text=True)

    assert "--x-range" in output("reconstruct", "--help")
    assert "bclista_universal" in output("presets")
    described = json.loads(output("inspect", capture, "--json"))
    wanted = {
        "num_elements": 8,
        "num_frames": 1,
        "pitch_mm": 0.6,
        "sampling_mhz": 25,
        "matrix": "full",
    }
    assert {key: described[key] for key in wanted} == wanted


@pytest.mark.slow
def test_demo_finds_its_flaws_without_chatter(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("TF_")}
    run = subprocess.run(
        [*COMMAND, "demo"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    folder = tmp_path / "out" / "demo"
    assert set(os.listdir(folder)) == {"image.png", "report.html", "report.json", "result.npz"} | {
        f"{name}.csv" for name in ("flaws", "indications", "wall")
    }
    found = positions(folder)
    assert len(found) == len(DEMO_FLAWS)
    assert max(np.hypot(*(found - flaw[:2]).T).min() for flaw in DEMO_FLAWS) < 0.15


@pytest.mark.slow
def test_the_summary_says_what_is_hidden_and_what_was_written(tmp_path, bclista):
    specimen = "--elements 12 --flaw 1 8 --flaw -2 6.5 -14 --wall-mm 12 --frames 2 --step-mm 0"
    bclista("simulate", "--out", tmp_path / "scan.mfmc", *specimen.split())
    flags = [*SMALL, "--dynamic-range-db", 10, "--out", tmp_path / "out"]
    output = bclista("reconstruct", tmp_path / "scan.mfmc", *flags)[1]
    assert re.search(r"back wall +at 12.0. mm; its echo hides the 0.[34] mm above it", output)
    assert "2 over 10 dB down" in output
    assert all(name in output for name in os.listdir(tmp_path / "out"))


@pytest.mark.slow
def test_a_failure_leaves_earlier_output_alone(capture, tmp_path, bclista, monkeypatch):
    out = tmp_path / "out"
    assert bclista("reconstruct", capture, "--out", out, "--model", "fista", *SMALL)[0] == 0
    assert positions(out)[0] == pytest.approx((1, 8), abs=0.1)
    before = {path.name: path.read_bytes() for path in out.iterdir()}

    def disk_full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pictures, "frame_picture", disk_full)
    code, _, errors = bclista(
        "reconstruct", capture, "--out", out, "--model", "fista", *SMALL, "--delay-us", 0.2
    )
    assert code == 1
    assert "No space left" in errors
    capture.write_bytes(capture.read_bytes()[:5000])
    assert "truncated" in bclista("reconstruct", capture, "--out", out)[2]
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--z-range", 200, 220], "does not reach"),
        (["--x-range", 200, 210], "does not reach"),
        (["--z-range", 9, 3], "smaller first"),
        (["--pixel-mm", 0.002], "memory"),
        (["--velocity", "nan"], "plain number"),
        (["--velocity", "fast"], "invalid float"),
        (["--frequency-mhz", 20], "twice"),
        (["--model", "best"], "bclista_universal"),
        (["--model", "bclista_conv_16"], "num_elements is 8 in the capture and 16 in the model"),
    ],
)
def test_bad_requests_get_one_line(capture, tmp_path, bclista, flags, cause):
    code, output, errors = bclista("reconstruct", capture, "--out", tmp_path / "out", *flags)
    assert (code, output, errors.count("\n")) == (1, "", 1)
    assert cause in errors
    assert list(tmp_path.iterdir()) == [capture]


def test_every_missing_parameter_is_named_at_once(tmp_path, bclista):
    bclista("simulate", "--out", tmp_path / "bare.npy", "--elements", 4)
    errors = bclista("reconstruct", tmp_path / "bare.npy", "--out", tmp_path / "out")[2]
    assert "--pitch-mm, --sampling-mhz, --velocity" in errors


@pytest.mark.slow
def test_an_export_images_what_fits_it_and_refuses_the_rest(capture, tmp_path, bclista):
    model = tmp_path / "model"
    flags = ["--setup", capture, *SMALL, "--solver-only", "--format", "serving", "--out", model]
    assert bclista("export", "bclista_universal", *flags)[0] == 0
    assert bclista("reconstruct", capture, "--model", model, "--out", tmp_path / "out")[0] == 0
    assert positions(tmp_path / "out")[0] == pytest.approx((1, 8), abs=0.1)
    errors = bclista(
        "reconstruct", capture, "--model", model, "--velocity", 6300, "--out", tmp_path / "out"
    )[2]
    assert "velocity is 6300 in the capture and 5900 in the model" in errors


@pytest.mark.slow
def test_training_resumes_after_a_kill_to_the_same_weights(tmp_path, bclista):
    plan = "--layers 2 --epochs 10 --scenes-per-epoch 32"
    flags = ["train", "paper:6", *plan.split(), "--out"]
    killed, whole = tmp_path / "killed", tmp_path / "whole"
    with subprocess.Popen([*COMMAND, *flags, killed]) as process:
        while process.poll() is None and not (killed / "checkpoint.weights.h5").exists():
            time.sleep(0.01)
        process.kill()
    assert not (killed / "model.keras").exists()
    assert "other settings" in bclista(*flags, killed, "--seed", 1)[2]
    assert bclista(*flags, killed)[0] == bclista(*flags, whole)[0] == 0
    assert len(json.loads((killed / "history.json").read_text())["epochs"]) == 10
    assert (killed / "learning_curve.png").stat().st_size > 10_000
    resumed, straight = (
        load_solver(folder / "model.keras").update.get_weights() for folder in (killed, whole)
    )
    for first, second in zip(resumed, straight, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-4)

    code, output, _ = bclista(
        "evaluate", whole / "model.keras", "--num-scenes", 16, "--fista-iterations", 2, "--json"
    )
    tfm, fista, trained = json.loads(output)
    assert (code, tfm["nmse_pooled_db"]) == (0, None)
    assert trained["nmse_pooled_db"] < fista["nmse_pooled_db"] < 0


@pytest.mark.parametrize(("rate", "helps"), [([], True), (["--learning-rate", 3], False)])
@pytest.mark.slow
def test_fine_tuning_keeps_the_better_weights(tmp_path, bclista, rate, helps):
    start = kb.BCLISTA(kb.Setup.paper(4), 2)
    start.save(tmp_path / "start.keras")
    plan = ["--start-from", tmp_path / "start.keras", "--epochs", 2, "--scenes-per-epoch", 32]
    code, output, _ = bclista("train", "paper:4", "--out", tmp_path / "run", *plan, *rate)
    assert (code, "first weights were kept" in output) == (0, not helps)
    ended = load_solver(tmp_path / "run" / "model.keras").update.get_weights()
    assert all(map(np.array_equal, ended, start.update.get_weights())) != helps


@pytest.mark.slow
def test_training_for_a_captures_probe(capture, tmp_path, bclista):
    flags = ["--layers", 2, "--epochs", 1, "--scenes-per-epoch", 16, *SMALL]
    assert bclista("train", capture, "--out", tmp_path / "run", *flags)[0] == 0
    model = tmp_path / "run" / "model.keras"
    assert bclista("reconstruct", capture, "--model", model, "--out", tmp_path / "out")[0] == 0
    assert positions(tmp_path / "out")[0] == pytest.approx((1, 8), abs=0.3)


def test_another_keras_backend_is_named_as_the_cause():
    code = "import keras_bclista as kb; kb.BCFISTA"
    environment = {**os.environ, "KERAS_BACKEND": "jax"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert "set KERAS_BACKEND=tensorflow" in run.stderr.splitlines()[-1]
