"""Runs exports as a deployer would, and fails if this package is imported.

Usage: consumer.py RUNTIME EXPORT...; each EXPORT has its inputs in EXPORT.in.npy.
"""

import ctypes
import importlib.util
import json
import os
import sys
import time
from pathlib import Path

import numpy as np

os.environ["ORT_DISABLE_TELEMETRY"] = "1"


def onnx(path):
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    (source,), names = session.get_inputs(), [port.name for port in session.get_outputs()]
    description = session.get_modelmeta().custom_metadata_map
    assert source.name == json.loads(description["input"])["name"]
    assert names[0] == json.loads(description["output"])["name"]
    assert names == json.loads(description.get("outputs", json.dumps(names[:1])))
    return lambda batch: dict(zip(names, session.run(None, {source.name: batch}), strict=True))


def saved_model(path):
    import tensorflow as tf

    loaded = tf.saved_model.load(path)
    description = json.loads(Path(path, "assets", "bclista.json").read_text())
    source, target = description["input"]["name"], description["output"]["name"]

    def run(batch):
        outputs = loaded.signatures["serving_default"](**{source: batch})
        return {target: None} | {name: value.numpy() for name, value in outputs.items()}

    return run


class Port(ctypes.Structure):
    _fields_ = (("operation", ctypes.c_void_p), ("index", ctypes.c_int))


def cpp_loader(path):
    """TensorFlow's C++ loader and session, which TF-Serving uses, with no Python TensorFlow."""
    home = Path(importlib.util.find_spec("tensorflow").origin).parent
    framework = ctypes.CDLL(home / "libtensorflow_framework.so.2", ctypes.RTLD_GLOBAL)
    runtime = ctypes.CDLL(home / "libtensorflow_cc.so.2", ctypes.RTLD_GLOBAL)

    def call(name, *arguments, returns=ctypes.c_void_p):
        function = getattr(runtime, name, None) or getattr(framework, name)
        function.restype = returns
        result = function(*arguments)
        return ctypes.c_void_p(result) if returns is ctypes.c_void_p else result

    def check():
        assert not call("TF_GetCode", status, returns=ctypes.c_int), call(
            "TF_Message", status, returns=ctypes.c_char_p
        )

    status, graph, tags = call("TF_NewStatus"), call("TF_NewGraph"), (ctypes.c_char_p * 1)(b"serve")
    options = call("TF_NewSessionOptions")
    session = call(
        "TF_LoadSessionFromSavedModel", options, None, path.encode(), tags, 1, graph, None, status
    )
    check()
    source, target = (
        Port(call("TF_GraphOperationByName", graph, name.encode()), 0)
        for name in Path(f"{path}.ports").read_text().split()
    )

    def run(batch):
        shape = (ctypes.c_int64 * batch.ndim)(*batch.shape)
        tensor = call("TF_AllocateTensor", 1, shape, batch.ndim, ctypes.c_size_t(batch.nbytes))
        ctypes.memmove(call("TF_TensorData", tensor), batch.ctypes.data, batch.nbytes)
        result, ref = ctypes.c_void_p(), ctypes.byref
        call(
            "TF_SessionRun",
            session,
            None,
            ref(source),
            ref(tensor),
            1,
            ref(target),
            ref(result),
            1,
            None,
            0,
            None,
            status,
        )
        check()
        size = call("TF_TensorByteSize", result, returns=ctypes.c_size_t)
        assert "tensorflow" not in sys.modules
        values = ctypes.string_at(call("TF_TensorData", result), size)
        return {"reflectivity": np.frombuffer(values, np.float32)}

    return run


if __name__ == "__main__":
    sys.modules["keras_bclista"] = None
    load = {"onnx": onnx, "saved_model": saved_model, "cpp_loader": cpp_loader}[sys.argv[1]]
    for export in sys.argv[2:]:
        model = load(export)
        inputs = np.load(f"{export}.in.npy")
        outputs, times = model(inputs), []
        for _ in range(int(os.environ.get("TIMED_RUNS", 1))):
            start = time.perf_counter()
            one, *_ = model(inputs[:1]).values()
            times.append(time.perf_counter() - start)
        every, *_ = outputs.values()
        np.savez(f"{export}.out.npz", one=one, all=every, seconds=min(times), **outputs)
