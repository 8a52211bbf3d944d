"""What travels with an export, so that a consumer can draw its output in mm."""

from keras_bclista import __version__
from keras_bclista.deploy.signature import Signature

EXPORT_FORMAT = 1
ASSET_NAME = "bclista.json"
_AXES = {
    "fmc": ["batch", "time", "receiver", "transmitter"],
    "reflectivity": ["batch", "z", "x", "channel"],
}


def describe(signature: Signature) -> dict[str, object]:
    model = signature.model

    def tensor(name: str) -> dict[str, object]:
        shape = [signature.input.shape[0], *model.frame_shape(name)]
        return {"name": name, "axes": _AXES[name], "shape": shape}

    return {
        "format_version": EXPORT_FORMAT,
        "version": __version__,
        "model": type(model).__name__,
        "input": tensor(model.input_name),
        "output": tensor(model.output_name),
        "outputs": signature.outputs,
        **(model.described_outputs() if len(signature.outputs) > 1 else {}),
        "x_mm": (1e3 * model.setup.grid.x).round(9).tolist(),
        "z_mm": (1e3 * model.setup.grid.z).round(9).tolist() * len(model.setup.views),
        "setup": model.setup.to_stored(),
    }
