"""A stand-in for TF-Serving on loopback: the official Predict protocol over a real export."""

import base64
import contextlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
import tensorflow as tf
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc


@contextlib.contextmanager
def serving(folder):
    """Yields the gRPC address and the REST URL."""
    loaded = tf.saved_model.load(str(folder))

    class Predictor(prediction_service_pb2_grpc.PredictionServiceServicer):
        def Predict(self, request, context):
            if request.model_spec.name != "bclista":
                context.abort(grpc.StatusCode.NOT_FOUND, "Servable not found for request")
            signature = loaded.signatures[request.model_spec.signature_name or "serving_default"]
            outputs = signature(
                **{name: tf.make_ndarray(value) for name, value in request.inputs.items()}
            )
            return predict_pb2.PredictResponse(
                outputs={
                    name: tf.make_tensor_proto(value.numpy()) for name, value in outputs.items()
                }
            )

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status, reply = 404, {"error": "Servable not found for request"}
            if self.path == "/v1/models/bclista:predict":
                frames = tf.constant(
                    [base64.b64decode(item["b64"]) for item in request["instances"]]
                )
                try:
                    (maps,) = loaded.signatures[request["signature_name"]](frames).values()
                    status, reply = 200, {"predictions": maps.numpy().tolist()}
                except tf.errors.InvalidArgumentError as error:
                    status, reply = 400, {"error": error.message[-500:]}
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

    rpc = grpc.server(ThreadPoolExecutor(1), options=[("grpc.max_receive_message_length", -1)])
    prediction_service_pb2_grpc.add_PredictionServiceServicer_to_server(Predictor(), rpc)
    port = rpc.add_insecure_port("127.0.0.1:0")
    rpc.start()
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as rest:
        threading.Thread(target=rest.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{port}", f"http://127.0.0.1:{rest.server_port}"
        finally:
            rest.shutdown()
            rpc.stop(0)
