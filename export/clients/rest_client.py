"""Send captures to TF-Serving over REST. Needs only NumPy."""

import argparse
import base64
import json
import sys
import urllib.error
import urllib.request

import numpy as np

MAX_REPLY_BYTES = 256 * 2**20


def predict(fmc: np.ndarray, url: str, model: str = "bclista", timeout: float = 60) -> np.ndarray:
    """From (batch, time, receiver, transmitter) to (batch, z, x, channels)."""
    # Raw bytes are a quarter of the size of JSON numbers, and far faster to parse.
    frames = [{"b64": base64.b64encode(frame.astype("<f4").tobytes()).decode()} for frame in fmc]
    request = urllib.request.Request(
        f"{url}/v1/models/{model}:predict",
        json.dumps({"signature_name": "serving_bytes", "instances": frames}).encode(),
        {"Content-Type": "application/json"},
    )
    try:
        with urllib.request.urlopen(request, timeout=timeout) as response:
            reply = response.read(MAX_REPLY_BYTES + 1)
    except urllib.error.HTTPError as error:
        raise RuntimeError(
            f"{url} answered {error.code}: {error.read(2000).decode(errors='replace')}"
        ) from None
    except OSError as error:
        raise RuntimeError(f"no answer from {url}: {error}") from None
    if len(reply) > MAX_REPLY_BYTES:
        raise RuntimeError("the reply is too large; send fewer frames at once")
    return np.array(json.loads(reply)["predictions"], np.float32)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", help=".npy of (time, receiver, transmitter), or a batch of them")
    parser.add_argument("out", help=".npy to write")
    parser.add_argument("--url", default="http://127.0.0.1:8501")
    parser.add_argument("--model", default="bclista")
    parser.add_argument("--timeout", type=float, default=60, help="in seconds")
    given = parser.parse_args()
    try:
        captures = np.array(np.load(given.capture), ndmin=4)
        # Raw bytes carry no shape, so the server cannot notice time in the wrong place.
        if captures.shape[2] != captures.shape[3]:
            raise ValueError(f"{captures.shape[1:]} is not (time, receiver, transmitter)")
        np.save(given.out, predict(captures, given.url, given.model, given.timeout))
    except (RuntimeError, OSError, ValueError) as error:
        sys.exit(f"error: {' '.join(str(error).split())}")
