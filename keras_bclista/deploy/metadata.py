"""What travels with an export, so that a consumer can draw its output in mm."""

from collections.abc import Mapping
from typing import Any

from keras_bclista import __version__
from keras_bclista.deploy.signature import Signature

EXPORT_FORMAT = 1
ASSET_NAME = "bclista.json"
_AXES = {
    "fmc": ["batch", "time", "receiver", "transmitter"],
    "reflectivity": ["batch", "z", "x", "channel"],
    "mask": ["batch", "receiver", "transmitter"],
}


def describe(signature: Signature, outputs: Mapping[str, Any]) -> dict[str, object]:
    """`outputs` are the traced ones. A model without any of our layers has no `setup`."""
    model, setup, inputs = signature.model, signature.setup, signature.inputs

    def tensor(name: str, traced: Any) -> dict[str, object]:
        shape = [None if signature.loops else 1, *traced.shape[1:]]
        return {"name": name, "axes": _AXES.get(name), "shape": shape}

    described = {
        "format_version": EXPORT_FORMAT,
        "version": __version__,
        "model": type(model).__name__,
        "input": tensor(*next(iter(inputs.items()))),
        "output": tensor(signature.outputs[0], outputs[signature.outputs[0]]),
        "inputs": [tensor(*each) for each in inputs.items()],
        "outputs": signature.outputs,
        "setup": setup and setup.to_stored(),
    }
    if len(signature.outputs) > 1 and hasattr(model, "described_outputs"):
        described |= model.described_outputs()
    if setup:
        described["x_mm"] = (1e3 * setup.grid.x).round(9).tolist()
        described["z_mm"] = (1e3 * setup.grid.z).round(9).tolist() * len(setup.views)
    return described
