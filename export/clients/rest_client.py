"""Send captures to TF-Serving over REST. Needs only NumPy."""

import argparse
import base64
import functools
import json
import sys
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent))
import scan

MAX_REPLY_BYTES = 256 * 2**20
MAY_PASS = (429, 503, 504)


def input_shape(url: str, model: str, timeout: float) -> list[int] | None:
    """None if a gateway does not pass the model's metadata on."""
    try:
        with urllib.request.urlopen(f"{url}/v1/models/{model}/metadata", timeout=timeout) as reply:
            signatures = json.load(reply)["metadata"]["signature_def"]["signature_def"]
    except urllib.error.HTTPError as error:
        if error.code in MAY_PASS:
            raise scan.Busy(f"{url} answered {error.code}") from None
        return None
    except OSError as error:
        raise scan.Busy(f"no answer from {url}: {error}") from None
    (port,) = signatures["serving_default"]["inputs"].values()
    return [int(axis["size"]) for axis in port["tensor_shape"]["dim"]]


def request(fmc: np.ndarray, url: str, model: str, timeout: float) -> scan.Outputs:
    # Raw bytes carry no shape, so the server cannot notice axes in the wrong order.
    scan.require_shape(fmc, input_shape(url, model, timeout))
    # Raw bytes are a quarter of the size of JSON numbers, and far faster to parse.
    values = fmc.astype("<i2" if np.can_cast(fmc.dtype, np.int16) else "<f4")
    frames = [{"b64": base64.b64encode(frame.tobytes()).decode()} for frame in values]
    message = urllib.request.Request(
        f"{url}/v1/models/{model}:predict",
        json.dumps({"signature_name": "serving_bytes", "instances": frames}).encode(),
        {"Content-Type": "application/json"},
    )
    try:
        with urllib.request.urlopen(message, timeout=timeout) as response:
            reply = response.read(MAX_REPLY_BYTES + 1)
    except urllib.error.HTTPError as error:
        text = error.read(2000).decode(errors="replace")
        if error.code == 400 and values.dtype == np.int16:  # an older export takes only floats
            return request(values.astype(np.float32), url, model, timeout)
        failure = scan.Busy if error.code in MAY_PASS else RuntimeError
        raise failure(f"{url} answered {error.code}: {text}") from None
    except OSError as error:
        raise scan.Busy(f"no answer from {url}: {error}") from None
    if len(reply) > MAX_REPLY_BYTES:
        raise RuntimeError("the reply is too large; export a smaller region")
    # The server names the outputs only if there are several.
    rows = [
        row if isinstance(row, dict) else {"reflectivity": row}
        for row in json.loads(reply)["predictions"]
    ]
    return {name: np.array([row[name] for row in rows], np.float32) for name in rows[0]}


def predict(
    fmc: np.ndarray, url: str, model: str = "bclista", timeout: float = 60, retries: int = 0
) -> np.ndarray:
    """From (batch, time, receiver, transmitter) to (batch, z, x, channels)."""
    send = functools.partial(request, url=url, model=model, timeout=timeout)
    return np.concatenate(
        [piece["reflectivity"] for piece in scan.in_pieces(send, np.asarray(fmc), retries)]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    scan.add_arguments(parser)
    parser.add_argument("--url", default="http://127.0.0.1:8501")
    given = parser.parse_args()
    frames = scan.Frames(given.capture)
    _, samples, receivers, firings = frames.shape  # in case the server keeps its shape to itself
    if receivers != firings and samples < max(receivers, firings):
        raise ValueError(f"{frames.shape[1:]} is not (time, receiver, transmitter)")
    send = functools.partial(request, url=given.url, model=given.model, timeout=given.timeout)
    scan.run(frames, scan.in_pieces(send, frames, given.retries), given.out)


if __name__ == "__main__":
    scan.main(main)
