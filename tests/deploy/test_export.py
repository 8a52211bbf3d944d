import json
import runpy
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import keras
import numpy as np
import onnx
import pytest
import tensorflow as tf
from reference import relative_error
from setups import nudged, out_of_earshot, random_setup, small_probe
from tensorflow.core.protobuf import saved_model_pb2

import keras_bclista as kb
from keras_bclista.deploy import export, onnx_model, runtime

REAL, IQ = kb.Setup.paper(3), random_setup(2)
ENGINES = ("conv", "factored", "gram")


def consume(consumer, cases):
    """Run (export, model) pairs in a process that cannot import the package, and compare."""
    for path, model in cases:
        fmc, maps = kb.SyntheticDataset(model.setup, "paper", batch_size=3, seed=5)[0]
        np.save(f"{path}.in.npy", fmc if model.input_name == "fmc" else maps)
    script = Path(__file__).parents[1] / "consumer.py"
    subprocess.run([sys.executable, script, consumer, *(path for path, _ in cases)], check=True)
    for path, model in cases:
        expected, actual = np.asarray(model(np.load(f"{path}.in.npy"))), np.load(f"{path}.out.npz")
        assert relative_error(actual["all"], expected) < 1e-4, path
        assert relative_error(actual["one"], expected[:1]) < 1e-4, path


def graph_of(folder):
    proto = saved_model_pb2.SavedModel.FromString((folder / "saved_model.pb").read_bytes())
    return proto.meta_graphs[0]


def name_ports(folder):
    """For the C++ loader."""
    signature = graph_of(folder).signature_def["serving_default"]
    ports = (signature.inputs["fmc"], signature.outputs["reflectivity"])
    Path(f"{folder}.ports").write_text(" ".join(port.name.removesuffix(":0") for port in ports))


def test_the_papers_convolutions_export(tmp_path):
    model = nudged(kb.BCLISTA(REAL, 2, "conv", train=("kernels", "aggregator")))
    consume("onnx", [(kb.export_model(model, tmp_path / "model.onnx"), model)])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("format", "suffix"), [("onnx", ".onnx"), ("saved_model", "")])
def test_every_model_runs_without_the_package(tmp_path, engine, format, suffix):
    # Each model meets real and I/Q maps in each format, on one engine or another.
    first, second = (IQ, REAL) if engine == "factored" else (REAL, IQ)
    models = [
        kb.ForwardModel(first, engine),
        kb.AdjointModel(second, engine),
        kb.BCFISTA(second, 7, engine=engine),
        nudged(kb.BCLISTA(first, 3, engine, variant="gated" if first is IQ else "plus")),
    ]
    if engine == "gram":
        models.append(nudged(kb.BCLISTA(REAL, 3, engine, variant="neighbours")))
    else:
        learned = nudged(
            kb.BCLISTA(IQ, 2, engine, train=("kernels", "aggregator"), share_transpose=False)
        )
        models += [learned, nudged(kb.BCLISTA(REAL, 2, engine, train=("kernels",))).fold()]
    paths = [
        kb.export_model(model, tmp_path / f"{n}{suffix}", format) for n, model in enumerate(models)
    ]
    consume(format, list(zip(paths, models, strict=True)))


@pytest.mark.skipif(sys.platform != "linux", reason="the C++ library's name is Linux's")
@pytest.mark.slow
def test_the_servers_own_loader_runs_a_serving_export(tmp_path):
    model = nudged(kb.BCLISTA(small_probe(4), 3, "factored", variant="gated"))
    folder = kb.export_model(model, tmp_path / "model", "serving")
    name_ports(folder)
    assert "_XlaMustCompile" not in str(graph_of(folder).graph_def)
    consume("cpp_loader", [(folder, model)])


@pytest.mark.skipif(sys.platform != "linux", reason="the C++ library's name is Linux's")
@pytest.mark.slow
def test_the_committed_saved_models_are_their_presets(tmp_path):
    root = Path(__file__).parents[2]
    folder = shutil.copytree(root / "saved_models" / "serving", tmp_path / "serving")
    assert sum(path.stat().st_size for path in folder.rglob("*")) < 15e6
    models = runpy.run_path(str(root / "recipes" / "saved_models.py"))["models"]()
    cases = [(folder / name / "1", model) for name, model in models.items()]
    for path, _ in cases:
        name_ports(path)
    for consumer in ("saved_model", "cpp_loader"):
        consume(consumer, cases)


@pytest.mark.slow
def test_slices_that_the_recording_misses_export(tmp_path):
    setup = out_of_earshot()
    models = [kb.ForwardModel(setup), kb.AdjointModel(setup)]
    paths = [kb.export_model(model, tmp_path / f"{model.name}.onnx") for model in models]
    consume("onnx", list(zip(paths, models, strict=True)))


def test_metadata_locates_the_map(tmp_path):
    model = kb.AdjointModel(IQ)
    properties = onnx.load(kb.export_model(model, tmp_path / "m.onnx")).metadata_props
    from_onnx = {entry.key: json.loads(entry.value) for entry in properties}
    asset = kb.export_model(model, tmp_path / "m") / "assets" / "bclista.json"
    assert from_onnx == json.loads(asset.read_text())
    assert kb.Setup.from_json(json.dumps(from_onnx["setup"])) == IQ
    assert from_onnx["version"] == kb.__version__
    assert from_onnx["output"]["axes"] == ["batch", "z", "x", "channel"]
    np.testing.assert_allclose(from_onnx["z_mm"], 1e3 * IQ.grid.z)


@pytest.mark.slow
def test_size_follows_the_weights_not_the_steps_or_the_optimizer(tmp_path):
    def size(model, name):
        path = kb.export_model(model, tmp_path / name)
        return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())

    for suffix in (".onnx", ""):
        few, many = (size(kb.BCFISTA(REAL, steps), f"fista{steps}{suffix}") for steps in (3, 500))
        assert many < 1.05 * few
        model = kb.BCLISTA(small_probe(2), 2, "conv", train=("kernels",))
        model.compile(optimizer="adam", loss="mse")
        model.optimizer.build(model.trainable_variables)
        assert size(model, f"lista{suffix}") < 1.3 * 2 * kb.storage_bytes(model.setup)["conv"]


@pytest.mark.parametrize("format", ["tf_saved_model", "onnx"])
@pytest.mark.slow
def test_keras_own_export(tmp_path, format):
    model, path = kb.BCLISTA(IQ, 3, "factored"), str(tmp_path / "model")
    model.export(path, format=format, verbose=False)
    fmc = kb.SyntheticDataset(IQ, "paper", batch_size=3)[0][0]
    if format == "onnx":
        import onnxruntime

        actual = onnxruntime.InferenceSession(path).run(None, {"fmc": fmc})[0]
    else:
        loaded = tf.saved_model.load(path)
        actual = loaded.serve(fmc)
    assert relative_error(actual, model(fmc)) < 1e-4


def test_large_weights_go_beside_the_file_and_old_ones_go_away(tmp_path, monkeypatch):
    monkeypatch.setattr(onnx_model, "MOST_EMBEDDED_BYTES", 0)
    model = kb.AdjointModel(kb.Setup.paper(4), "conv")
    for _ in range(2):
        path = kb.export_model(model, tmp_path / "m[1].onnx")
    assert len(list(tmp_path.glob("*.data"))) == 1
    consume("onnx", [(path, model)])


def test_an_onnx_file_holds_less_than_the_tables_that_follow_from_it(tmp_path):
    model = kb.AdjointModel(kb.Setup.paper(48), "factored")
    tables = sum(weight.numpy().nbytes for weight in model.weights)
    assert kb.export_model(model, tmp_path / "model.onnx").stat().st_size < tables / 2


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def off_by_a_hundredth(path, load=runtime.load_exported):
    """In the last of its signatures alone."""
    exported = load(path)
    *others, run = exported.signatures

    def wrong(batch):
        return {name: 1.01 * values for name, values in run(batch).items()}

    return replace(exported, signatures=(*others, wrong))


@pytest.mark.parametrize("format", export.FORMATS)
@pytest.mark.slow
def test_a_wrong_export_replaces_nothing_and_a_right_one_does(tmp_path, monkeypatch, format):
    destination = tmp_path / "model"
    kb.export_model(kb.AdjointModel(REAL), destination, format)
    before, model = snapshot(tmp_path), kb.BCFISTA(REAL, 2)
    with monkeypatch.context() as patch:
        patch.setattr(runtime, "load_exported", off_by_a_hundredth)
        with pytest.raises(kb.InputError, match="differs from the Keras model"):
            kb.export_model(model, destination, format)
    assert snapshot(tmp_path) == before
    kb.export_model(model, destination, format)
    assert runtime.load_exported(str(destination)).kind == "BCFISTA"
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


class InPython(kb.Update):
    def make_weights(self, channels, regularization):
        pass

    def step(self, layer, state, residual, overlap):
        return tf.reshape(tf.numpy_function(np.abs, [residual], tf.float32), tf.shape(residual)), 0


class UnderXLA(InPython):
    def step(self, layer, state, residual, overlap):
        return tf.function(tf.abs, jit_compile=True)(residual), state.memory


@pytest.mark.parametrize(
    ("variant", "loops", "cause"),
    [("paper", False, "takes only one"), (InPython, True, "Python"), (UnderXLA, True, "XLA")],
)
def test_what_cannot_be_served_is_refused(tmp_path, variant, loops, cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.export_model(kb.BCLISTA(REAL, 1, variant=variant), tmp_path, "serving", loops=loops)
    assert not any(tmp_path.iterdir())


def test_a_folder_of_other_files_is_not_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(kb.InputError, match="holds other files"):
        kb.export_model(kb.AdjointModel(REAL), tmp_path, "saved_model")
    with pytest.raises(kb.InputError, match="unknown format"):
        kb.export_model(kb.AdjointModel(REAL), tmp_path / "m", "tflite")
    with pytest.raises(kb.InputError, match="give a batch of it"):
        kb.export_model(keras.Sequential(), tmp_path / "m")


@pytest.mark.slow
def test_a_killed_export_leaves_only_whole_versions(tmp_path):
    """Stopping the exporter shows exactly what a kill at that moment would leave."""
    import psutil

    code = (
        "import sys, keras_bclista as kb; model = kb.AdjointModel(kb.Setup.paper(2))\n"
        "while True: kb.export_model(model, sys.argv[1], 'serving')"
    )
    process = psutil.Popen([sys.executable, "-c", code, tmp_path])
    seen, mid_export, deadline = {}, 0, time.monotonic() + 120
    try:
        while (len(seen) < 3 or not any(tmp_path.glob(".*/model"))) and time.monotonic() < deadline:
            process.resume()
            time.sleep(0.005)
            process.suspend()
            mid_export += any(tmp_path.glob(".*"))
            for version in sorted(runtime.versions(tmp_path).keys() - seen.keys()):
                seen[version] = snapshot(tmp_path / str(version))
    finally:
        process.kill()
        process.wait()
    assert mid_export > 10
    assert list(seen)[:3] == [1, 2, 3]
    for version, first_sight in seen.items():
        assert first_sight == snapshot(tmp_path / str(version))
        assert runtime.load_exported(str(tmp_path / str(version))).kind == "AdjointModel"
    assert kb.export_model(kb.AdjointModel(REAL), tmp_path, "serving").name == str(len(seen) + 1)
