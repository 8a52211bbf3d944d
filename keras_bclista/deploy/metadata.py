"""What travels with an export, so that a consumer can draw its output in mm."""

from keras_bclista import __version__
from keras_bclista.models.base import SetupModel

EXPORT_FORMAT = 1
ASSET_NAME = "bclista.json"
_AXES = {
    "fmc": ["batch", "time", "receiver", "transmitter"],
    "reflectivity": ["batch", "z", "x", "channel"],
}


def describe(model: SetupModel) -> dict[str, object]:
    def tensor(name: str) -> dict[str, object]:
        return {"name": name, "axes": _AXES[name], "shape": [None, *model.frame_shape(name)]}

    return {
        "format_version": EXPORT_FORMAT,
        "version": __version__,
        "model": type(model).__name__,
        "input": tensor(model.input_name),
        "output": tensor(model.output_name),
        "x_mm": (1e3 * model.setup.grid.x).round(9).tolist(),
        "z_mm": (1e3 * model.setup.grid.z).round(9).tolist() * len(model.setup.views),
        "setup": model.setup.to_stored(),
    }
