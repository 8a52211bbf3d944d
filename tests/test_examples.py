"""Each example, and the README's code, at a small size. test_serving runs the TF-Serving one."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import keras_bclista as kb

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def script(path, *arguments):
        monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
        runpy.run_path(str(ROOT / path), run_name="__main__")
        return capfd.readouterr().out

    return script


def figures(pattern, output):
    return [float(number) for number in re.findall(pattern, output)]


@pytest.mark.slow
def test_train_with_fit(run):
    losses = figures(
        r"val_loss: (\S+)", run("examples/train_with_fit.py", "--elements", 8, "--epochs", 3)
    )
    assert losses[-1] < losses[0]
    assert Path("out/trained.keras").exists()


@pytest.mark.slow
def test_reproduce_paper(run):
    small = ["--elements", 4, "--epochs", 2, "--test-scenes", 8, "--warm-start", 4]
    lista, fista = figures(r": (\S+) dB", run("examples/reproduce_paper.py", *small))
    assert lista < fista
    assert Path("out/paper.png").exists()


@pytest.mark.slow
def test_custom_model(run):
    losses = figures(r"loss: (\S+)", run("examples/custom_model.py"))
    assert losses[-1] < losses[0]


@pytest.mark.slow
def test_own_update(run):
    output = run("examples/own_update.py")
    losses = figures(r"loss: (\S+)", output)
    assert losses[-1] < losses[0]
    assert figures(r"reloading: (\S+)", output) == [0]
    assert Path("out/heavy_ball.onnx").exists()


@pytest.mark.slow
def test_masked_pairs(run):
    assert max(figures(r": (\S+) dB", run("examples/masked_pairs.py"))) < -3


@pytest.mark.slow
def test_learn_physics(run):
    assert figures(r"learned (\S+)", run("examples/learn_physics.py")) == [
        pytest.approx(6450, abs=5)
    ]


@pytest.mark.slow
def test_without_labels(run, bclista):
    bclista("simulate", "--elements", 8, "--flaw", 1, 6, "--out", "scan.mfmc")
    output = run("examples/without_labels.py", "scan.mfmc", 1, 6)
    losses = figures(r"val_loss: (\S+)", output)
    assert losses[-1] < losses[0]
    assert figures(r"(\S+) after", output)[0] > 0.5


@pytest.mark.slow
def test_learn_firings(run):
    output = run("examples/learn_firings.py")
    losses = figures(r"loss: (\S+)", output)
    assert losses[-1] < losses[0]
    assert output.endswith("6, 2)\n")


@pytest.mark.slow
def test_many_setups(run):
    output = run("examples/many_setups.py")
    losses = figures(r"loss: (\S+)", output)
    assert losses[-1] < losses[0]
    assert "pixel: (3, 5)" in output


@pytest.mark.slow
def test_denoiser_prox(run):
    first, middle, last = figures(r": (\S+) dB", run("examples/denoiser_prox.py"))
    assert last < middle < first


def test_scipy_operator(run):
    assert "pixel: (5, 2)" in run("examples/scipy_operator.py")


@pytest.mark.parametrize("folder", ["examples", "recipes"])
def test_scripts_use_only_public_names(folder):
    code = "".join(path.read_text() for path in (ROOT / folder).glob("*.py"))
    assert not re.search(r"(from|import) keras_bclista(?! as kb)", code)
    assert {*re.findall(r"\bkb\.(\w+)", code)} <= {*kb.__all__}


@pytest.mark.slow
def test_fine_tune_detector(run, bclista):
    bclista("simulate", "--elements", 8, "--flaw", 40, 6, "--out", "sound.mfmc")
    losses = figures(r"loss: (\S+)", run("examples/fine_tune_detector.py", "sound.mfmc", "mine", 8))
    assert losses[-1] < losses[0]
    assert isinstance(kb.from_preset("mine"), kb.FlawDetector)


@pytest.mark.slow
def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook, names = json.loads((ROOT / "examples/preset_to_export.ipynb").read_text()), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]).replace("EPOCHS = 10", "EPOCHS = 1"), names)
    assert names["after"] < names["before"]
    assert (names["x_mm"], names["z_mm"]) == pytest.approx((0.9, 10), abs=0.31)


@pytest.mark.slow
def test_onnx_example_and_client(run, bclista):
    assert figures(r"Runtime: (\S+) dB", run("examples/run_onnx.py"))[0] < -5
    bclista("simulate", "--setup", "paper:16", "--flaw", 1.25, 10, "--out", "in.npy")
    output = run("export/clients/onnx_client.py", "out/model.onnx", "in.npy", "maps.npy")
    assert "x = 1.25 mm, z = 10.00 mm" in output
    assert np.load("maps.npy").shape == (1, 16, 16, 1)


@pytest.mark.slow
def test_the_committed_saved_model_needs_only_tensorflow():
    code = "import runpy, sys; sys.modules['keras_bclista'] = None; runpy.run_path(sys.argv[1])"
    output = subprocess.check_output(
        [sys.executable, "-c", code, ROOT / "examples/load_saved_model.py"], text=True
    )
    placed, found = re.findall(r"\(.*?\)", output)
    assert placed == found
    assert sum(path.stat().st_size for path in (ROOT / "export/example_model").rglob("*")) < 3e6


@pytest.mark.slow
def test_image_a_capture_and_the_readme(run, bclista):
    bclista("simulate", "--elements", 8, "--flaw", 1, 6, "--out", "scan.mfmc")
    assert figures(r"[xz] = (\S+) mm", run("examples/image_a_capture.py", "scan.mfmc"))[
        :2
    ] == pytest.approx([1, 6], abs=0.1)
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    )
    exec(code.replace("paper(32)", "paper(4)").replace("epochs=50", "epochs=1"), {})
    assert Path("out/model.onnx").exists()
    assert Path("out/scan/image.png").exists()
