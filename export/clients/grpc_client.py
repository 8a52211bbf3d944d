"""Send captures to TF-Serving over gRPC. Needs `pip install tensorflow-serving-api`."""

import argparse
import sys

import numpy as np

try:
    import grpc
    import tensorflow as tf
    from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc
except ImportError as error:
    sys.exit(f"error: {error}; run pip install tensorflow-serving-api")

MAX_MESSAGE_BYTES = 2**30  # gRPC's default of 4 MiB is less than one frame


def predict(
    fmc: np.ndarray, address: str, model: str = "bclista", timeout: float = 60
) -> np.ndarray:
    """From (batch, time, receiver, transmitter) to (batch, z, x, channels)."""
    request = predict_pb2.PredictRequest()
    request.model_spec.name = model
    request.inputs["fmc"].CopyFrom(tf.make_tensor_proto(np.asarray(fmc, np.float32)))
    limits = [(f"grpc.max_{way}_message_length", MAX_MESSAGE_BYTES) for way in ("send", "receive")]
    with grpc.insecure_channel(address, limits) as channel:
        try:
            reply = prediction_service_pb2_grpc.PredictionServiceStub(channel).Predict(
                request, timeout
            )
        except grpc.RpcError as error:
            raise RuntimeError(f"{address}: {error.code().name}: {error.details()}") from None
    return tf.make_ndarray(reply.outputs["reflectivity"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", help=".npy of (time, receiver, transmitter), or a batch of them")
    parser.add_argument("out", help=".npy to write")
    parser.add_argument("--address", default="127.0.0.1:8500")
    parser.add_argument("--model", default="bclista")
    parser.add_argument("--timeout", type=float, default=60, help="in seconds")
    given = parser.parse_args()
    try:
        captures = np.array(np.load(given.capture), ndmin=4)
        np.save(given.out, predict(captures, given.address, given.model, given.timeout))
    except (RuntimeError, OSError, ValueError) as error:
        sys.exit(f"error: {' '.join(str(error).split())}")
