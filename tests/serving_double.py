"""A stand-in for TF-Serving on loopback: the official Predict protocol over a real export, within
the limits of the shipped batching configuration."""

import base64
import collections
import contextlib
import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import grpc
import numpy as np
import tensorflow as tf
from google.protobuf import json_format, text_format, wrappers_pb2
from tensorflow.core.protobuf import saved_model_pb2
from tensorflow_serving.apis import get_model_metadata_pb2, predict_pb2, prediction_service_pb2_grpc

CONFIG = Path(__file__).parents[1] / "export" / "batching.config"
HTTP_STATUS = {"INVALID_ARGUMENT": 400, "NOT_FOUND": 404, "UNAVAILABLE": 503}


def batching(path=CONFIG):
    """The official package lacks BatchingParameters, but has the types of its fields."""
    fields = re.findall(r"^(\w+) \{(.*)\}$", path.read_text(), re.MULTILINE)
    return {
        name: text_format.Parse(
            body,
            wrappers_pb2.BoolValue() if name.startswith("enable") else wrappers_pb2.Int64Value(),
        ).value
        for name, body in fields
    }


class Refused(Exception):
    """Its arguments are the name of a gRPC status, and the reason."""


class Batcher:
    """`waiting` counts each signature's frames in the queue."""

    def __init__(self, folder):
        self.loaded, limits = tf.saved_model.load(str(folder)), batching()
        self.largest = self.at_once = limits["max_batch_size"]
        if limits.get("enable_large_batch_splitting"):
            self.at_once = limits["max_execution_batch_size"]
        self.capacity = self.at_once * limits["max_enqueued_batches"]
        self.waiting, self.threads = (
            collections.Counter(),
            threading.Semaphore(limits["num_batch_threads"]),
        )

    def predict(self, model, signature, name, batch):
        if model != "bclista":
            raise Refused("NOT_FOUND", "Servable not found for request")
        if len(batch) > self.largest:
            raise Refused(
                "INVALID_ARGUMENT", f"Task size {len(batch)} is larger than {self.largest}"
            )
        if self.waiting[signature] + len(batch) > self.capacity:
            raise Refused("UNAVAILABLE", "The batch scheduling queue is full")
        self.waiting[signature] += len(batch)
        try:
            with self.threads:
                parts = [
                    self.loaded.signatures[signature](
                        **{name: tf.constant(batch[start : start + self.at_once])}
                    )
                    for start in range(0, len(batch), self.at_once)
                ]
        except tf.errors.InvalidArgumentError as error:
            raise Refused("INVALID_ARGUMENT", error.message[-500:]) from None
        finally:
            self.waiting[signature] -= len(batch)
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


@contextlib.contextmanager
def serving(folder):
    """Yields the gRPC address, the REST URL and the batcher."""
    batcher = Batcher(folder)
    (graph,) = saved_model_pb2.SavedModel.FromString(
        (folder / "saved_model.pb").read_bytes()
    ).meta_graphs
    signatures = get_model_metadata_pb2.SignatureDefMap(signature_def=graph.signature_def)

    class Predictor(prediction_service_pb2_grpc.PredictionServiceServicer):
        def GetModelMetadata(self, request, context):
            reply = get_model_metadata_pb2.GetModelMetadataResponse()
            reply.metadata["signature_def"].Pack(signatures)
            return reply

        def Predict(self, request, context):
            spec, ((name, batch),) = request.model_spec, request.inputs.items()
            try:
                outputs = batcher.predict(
                    spec.name,
                    spec.signature_name or "serving_default",
                    name,
                    tf.make_ndarray(batch),
                )
            except Refused as refusal:
                context.abort(grpc.StatusCode[refusal.args[0]], refusal.args[1])
            return predict_pb2.PredictResponse(
                outputs={key: tf.make_tensor_proto(value) for key, value in outputs.items()}
            )

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            described = json_format.MessageToDict(signatures, preserving_proto_field_name=True)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"metadata": {"signature_def": described}}).encode())

        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            model = self.path.removeprefix("/v1/models/").removesuffix(":predict")
            frames = [base64.b64decode(item["b64"]) for item in request["instances"]]
            try:
                outputs = batcher.predict(model, request["signature_name"], "fmc_bytes", frames)
                rows = [
                    {key: value[n].tolist() for key, value in outputs.items()}
                    for n in range(len(frames))
                ]
                status, reply = (
                    200,
                    {"predictions": [row if len(row) > 1 else row.popitem()[1] for row in rows]},
                )
            except Refused as refusal:
                status, reply = HTTP_STATUS[refusal.args[0]], {"error": refusal.args[1]}
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        def log_message(self, *arguments):
            pass

    rpc = grpc.server(ThreadPoolExecutor(1), options=[("grpc.max_receive_message_length", -1)])
    prediction_service_pb2_grpc.add_PredictionServiceServicer_to_server(Predictor(), rpc)
    port = rpc.add_insecure_port("127.0.0.1:0")
    rpc.start()
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as rest:
        threading.Thread(target=rest.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{port}", f"http://127.0.0.1:{rest.server_port}", batcher
        finally:
            rest.shutdown()
            rpc.stop(0)
