"""Send captures to TF-Serving over gRPC. Needs `pip install tensorflow-serving-api`."""

import argparse
import functools
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent))
import scan

try:
    import grpc
    import tensorflow as tf
    from tensorflow_serving.apis import (
        get_model_metadata_pb2,
        predict_pb2,
        prediction_service_pb2_grpc,
    )
except ImportError as error:
    sys.exit(f"error: {error}; run pip install tensorflow-serving-api")

MAX_MESSAGE_BYTES = 2**30  # gRPC's default of 4 MiB is less than one frame
MAY_PASS = ("UNAVAILABLE", "RESOURCE_EXHAUSTED", "DEADLINE_EXCEEDED")


def input_shape(
    stub: prediction_service_pb2_grpc.PredictionServiceStub, model: str, timeout: float
) -> list[int] | None:
    """None if a gateway does not pass the model's metadata on."""
    message = get_model_metadata_pb2.GetModelMetadataRequest(metadata_field=["signature_def"])
    message.model_spec.name = model
    signatures = get_model_metadata_pb2.SignatureDefMap()
    try:
        stub.GetModelMetadata(message, timeout).metadata["signature_def"].Unpack(signatures)
    except grpc.RpcError as error:
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            return None
        raise
    port = signatures.signature_def["serving_default"].inputs["fmc"]
    return [axis.size for axis in port.tensor_shape.dim]


def request(fmc: np.ndarray, address: str, model: str, timeout: float) -> scan.Outputs:
    message = predict_pb2.PredictRequest()
    message.model_spec.name = model
    message.inputs["fmc"].CopyFrom(tf.make_tensor_proto(np.asarray(fmc, np.float32)))
    limits = [(f"grpc.max_{way}_message_length", MAX_MESSAGE_BYTES) for way in ("send", "receive")]
    with grpc.insecure_channel(address, limits) as channel:
        stub = prediction_service_pb2_grpc.PredictionServiceStub(channel)
        try:
            # An older export would take any frame of the right size.
            scan.require_shape(fmc, input_shape(stub, model, timeout))
            reply = stub.Predict(message, timeout)
        except grpc.RpcError as error:
            failure = scan.Busy if error.code().name in MAY_PASS else RuntimeError
            raise failure(f"{address}: {error.code().name}: {error.details()}") from None
    return {name: tf.make_ndarray(value) for name, value in reply.outputs.items()}


def predict(
    fmc: np.ndarray, address: str, model: str = "bclista", timeout: float = 60, retries: int = 0
) -> np.ndarray:
    """From (batch, time, receiver, transmitter) to (batch, z, x, channels)."""
    send = functools.partial(request, address=address, model=model, timeout=timeout)
    return np.concatenate([piece["reflectivity"] for piece in scan.in_pieces(send, fmc, retries)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    scan.add_arguments(parser)
    parser.add_argument("--address", default="127.0.0.1:8500")
    given = parser.parse_args()
    send = functools.partial(
        request, address=given.address, model=given.model, timeout=given.timeout
    )
    frames = scan.Frames(given.capture)
    scan.run(frames, scan.in_pieces(send, frames, given.retries), given.out)


if __name__ == "__main__":
    scan.main(main)
