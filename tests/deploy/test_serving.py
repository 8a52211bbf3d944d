import functools
import os
import runpy
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
import yaml
from google.protobuf import text_format
from reference import relative_error
from serving_double import CONFIG, Refused, batching, serving
from tensorflow_serving.apis import prediction_log_pb2
from tensorflow_serving.config import model_server_config_pb2

import keras_bclista as kb

ROOT = Path(__file__).parents[2]
EXPORT = ROOT / "export"
CLIENTS = ("grpc_client", "rest_client")


def client(name, function="predict"):
    return runpy.run_path(str(EXPORT / "clients" / f"{name}.py"))[function]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A version folder, three captures, and what Keras makes of them."""
    model = kb.BCFISTA(kb.Setup.paper(4), 5)
    fmc = kb.SyntheticDataset(model.setup, batch_size=3)[0][0]
    folder = kb.export_model(model, tmp_path_factory.mktemp("models") / "bclista", "serving")
    return folder, fmc, np.asarray(model(fmc))


@pytest.fixture(scope="module")
def addresses(served):
    with serving(served[0]) as parts:
        yield dict(zip([*CLIENTS, "batcher"], parts, strict=True))


@pytest.mark.parametrize("name", CLIENTS)
def test_clients_get_the_map_or_the_servers_reason(served, addresses, name):
    _, fmc, expected = served
    assert relative_error(client(name)(fmc, addresses[name]), expected) < 1e-4
    with pytest.raises(RuntimeError, match="Servable not found"):
        client(name)(fmc, addresses[name], model="other")


@pytest.mark.parametrize("name", CLIENTS)
def test_a_long_scan_goes_in_pieces(served, addresses, name):
    scan, expected = (np.resize(each, (50, *each.shape[1:])) for each in served[1:])
    assert relative_error(client(name)(scan, addresses[name]), expected) < 1e-4
    # The released clients send a batch whole.
    send = client(name, "request")
    assert len(send(scan[:20], addresses[name], "bclista", 60)["reflectivity"]) == 20
    with pytest.raises(RuntimeError, match="Task size 50"):
        send(scan, addresses[name], "bclista", 60)


@pytest.mark.parametrize(
    ("name", "queue"), [*zip(CLIENTS, ("serving_default", "serving_bytes"), strict=True)]
)
def test_clients_wait_for_a_full_queue(served, addresses, name, queue):
    batcher = addresses["batcher"]
    batcher.waiting[queue] = batcher.capacity
    with pytest.raises(RuntimeError, match="queue is full"):
        client(name)(served[1], addresses[name])
    threading.Timer(0.3, batcher.waiting.clear).start()
    assert relative_error(client(name)(served[1], addresses[name], retries=4), served[2]) < 1e-4


def test_bytes_may_be_int16_or_float32_in_one_batch(served, addresses):
    counts = np.rint(served[1] * 1000)
    frames = [counts[0].astype("<i2").tobytes(), counts[1].astype("<f4").tobytes()]
    maps = addresses["batcher"].predict("bclista", "serving_bytes", "fmc_bytes", frames)
    assert relative_error(maps["reflectivity"], 1000 * served[2][:2]) < 1e-2


WRONG_SHAPES = {
    "two frames as one": lambda fmc: fmc[:2].reshape(1, -1, 4, 4),
    "time last": lambda fmc: fmc.transpose(0, 3, 2, 1),
    "half the receivers": lambda fmc: fmc[:, :, :2],
    "half the receivers in counts": lambda fmc: np.rint(1000 * fmc[:, :, :2]),
}


@pytest.mark.parametrize("name", CLIENTS)
@pytest.mark.parametrize("wrong", WRONG_SHAPES)
def test_clients_refuse_a_frame_of_the_wrong_shape(served, addresses, name, wrong):
    with pytest.raises(RuntimeError, match="the model takes frames of"):
        client(name)(WRONG_SHAPES[wrong](served[1]), addresses[name])


@pytest.mark.parametrize("wrong", [name for name in WRONG_SHAPES if name != "time last"])
def test_bytes_of_the_wrong_length_are_refused_but_spare_their_batch(served, addresses, wrong):
    predict = functools.partial(
        addresses["batcher"].predict, "bclista", "serving_bytes", "fmc_bytes"
    )
    odd = WRONG_SHAPES[wrong](served[1])[0].astype("<f4").tobytes()
    with pytest.raises(Refused, match="a frame must be"):
        predict([odd])
    maps = predict([odd, served[1][0].astype("<f4").tobytes()])["reflectivity"]
    assert np.isnan(maps[0]).all()
    assert relative_error(maps[1], served[2][0]) < 1e-4


@pytest.mark.parametrize(("offset", "scale"), [(0, 0), (0, 30000), (15000, 100), (-15000, 3000)])
def test_int16_at_any_offset_is_not_taken_for_floats(served, addresses, offset, scale):
    frame = offset + scale * np.random.default_rng(0).uniform(-1, 1, served[1].shape[1:])
    frames = [frame.astype("<i2").tobytes()]
    maps = addresses["batcher"].predict("bclista", "serving_bytes", "fmc_bytes", frames)
    assert np.isfinite(maps["reflectivity"]).all()


def test_the_graph_itself_refuses_time_in_the_wrong_place(served):
    """Python checks a tensor's shape before the graph sees it. A server does not."""
    with tf.Graph().as_default() as graph, tf.compat.v1.Session() as session:
        loaded = tf.compat.v1.saved_model.loader.load(session, ["serve"], str(served[0]))
        ports = loaded.signature_def["serving_default"]
        feed, fetch = (
            graph.get_tensor_by_name(port.name)._as_tf_output()
            for port in (ports.inputs["fmc"], ports.outputs["reflectivity"])
        )
        session._call_tf_sessionrun(None, {feed: served[1]}, [fetch], [], None)
        turned = np.ascontiguousarray(WRONG_SHAPES["time last"](served[1]))
        with pytest.raises(tf.errors.InvalidArgumentError, match="not compatible"):
            session._call_tf_sessionrun(None, {feed: turned}, [fetch], [], None)


def test_a_client_keeps_its_capture(served, addresses, tmp_path):
    np.save(tmp_path / "in.npy", served[1])
    command = [sys.executable, EXPORT / "clients" / "rest_client.py", "in.npy", "in"]
    command += ["--url", addresses["rest_client"]]
    assert b"would replace" in subprocess.run(command, cwd=tmp_path, capture_output=True).stderr
    np.testing.assert_array_equal(np.load(tmp_path / "in.npy"), served[1])


@pytest.mark.parametrize(("name", "scheme"), [("grpc_client", ""), ("rest_client", "http://")])
def test_clients_give_up_on_a_silent_server(served, name, scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"{scheme}127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(RuntimeError, match=r"DEADLINE_EXCEEDED|timed out"):
            client(name)(served[1], address, timeout=0.3)


def test_rest_client_and_example_as_scripts(served, addresses, tmp_path):
    np.save(tmp_path / "in.npy", served[1][0])
    url = ["--url", addresses["rest_client"]]
    script = EXPORT / "clients" / "rest_client.py"
    subprocess.run([sys.executable, script, "in.npy", "out.npy", *url], cwd=tmp_path, check=True)
    assert relative_error(np.load(tmp_path / "out.npy"), served[2][:1]) < 1e-4
    example = [sys.executable, ROOT / "examples" / "query_tf_serving.py", served[0], "in.npy", *url]
    assert b"strongest pixel at x" in subprocess.check_output(example, cwd=tmp_path)


def test_both_signatures_are_warmed_up_by_official_records(served):
    records = tf.data.TFRecordDataset(str(served[0] / "assets.extra/tf_serving_warmup_requests"))
    loaded, warmed = tf.saved_model.load(str(served[0])), []
    for record in records:
        request = prediction_log_pb2.PredictionLog.FromString(record.numpy()).predict_log.request
        inputs = {name: tf.constant(tf.make_ndarray(each)) for name, each in request.inputs.items()}
        warmed.append(request.model_spec.signature_name)
        assert loaded.signatures[warmed[-1]](**inputs)["reflectivity"].numpy().any()
    assert warmed == ["serving_default", "serving_bytes"]


def test_configuration_parses_and_stays_on_loopback(tmp_path):
    models = model_server_config_pb2.ModelServerConfig()
    text_format.Parse((EXPORT / "models.config").read_text(), models)
    limits = batching()
    assert len(limits) == len([line for line in CONFIG.read_text().splitlines() if line[0] != "#"])
    assert limits.keys() == {
        "enable_large_batch_splitting",
        "max_batch_size",
        "max_execution_batch_size",
        "max_enqueued_batches",
        "batch_timeout_micros",
        "num_batch_threads",
    }
    queued = limits["max_execution_batch_size"] * limits["max_enqueued_batches"]
    assert limits["max_batch_size"] <= queued < 2**30 / (4 * np.prod(kb.Setup.paper(64).fmc_shape))

    service = yaml.safe_load((EXPORT / "compose.yaml").read_text())["services"]["bclista"]
    assert [port.split(":")[0] for port in service["ports"]] == ["127.0.0.1"] * 2
    root = tmp_path / "container"
    for source, target, _ in (volume.split(":") for volume in service["volumes"]):
        (root / target[1:]).parent.mkdir(parents=True, exist_ok=True)
        if (EXPORT / source).is_dir():
            shutil.copytree(EXPORT / source, root / target[1:], symlinks=True)
        else:
            shutil.copy(EXPORT / source, root / target[1:])
    files = [flag.split("=")[1] for flag in service["command"] if "_file=" in flag]
    assert all((root / path[1:]).is_file() for path in files)
    for model in models.model_config_list.config:
        first = min((root / model.base_path[1:]).iterdir())
        inside = os.path.join(
            model.base_path, first.readlink() if first.is_symlink() else first.name
        )
        assert (root / os.path.normpath(inside)[1:] / "saved_model.pb").is_file()


_IN_NAMESPACE = """
import runpy, subprocess, sys, time, numpy as np
folder, export = sys.argv[1:]
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
server = subprocess.Popen(["tensorflow_model_server", "--port=8500", "--rest_api_port=8501",
    "--model_name=bclista", f"--model_base_path={folder}", "--enable_batching=true",
    f"--batching_parameters_file={export}/batching.config"])
try:
    for name, address in [("grpc_client", "127.0.0.1:8500"), ("rest_client", "http://127.0.0.1:8501")]:
        predict = runpy.run_path(f"{export}/clients/{name}.py")["predict"]
        for attempt in range(60):
            try:
                np.save(f"{name}.npy", predict(np.load("in.npy"), address))
                break
            except RuntimeError as error:
                print(error)
                time.sleep(1)
finally:
    server.kill()
"""


@pytest.mark.skipif(
    not shutil.which("tensorflow_model_server"), reason="tensorflow_model_server is not on PATH"
)
def test_real_server(served, tmp_path):
    """The server listens on every interface, so it runs where there is only loopback."""
    np.save(tmp_path / "in.npy", served[1])
    command = ["unshare", "-rn", sys.executable, "-c", _IN_NAMESPACE, served[0].parent, EXPORT]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
    for name in CLIENTS:
        assert relative_error(np.load(tmp_path / f"{name}.npy"), served[2]) < 1e-4
