"""Rebuilds the SavedModels in saved_models/serving, and export/example_model."""

import shutil
import tempfile
from pathlib import Path

import keras_bclista as kb

ROOT = Path(__file__).parents[1]
PRESETS = ("bcfista_paper_64", "bclista_paper_64", "bclista_universal_v2")

if __name__ == "__main__":
    for name in PRESETS:
        with tempfile.TemporaryDirectory() as scratch:
            # The spectral engine's tables are a tenth of any other's.
            model = kb.from_preset(name, engine="spectral")
            written = kb.export_model(model, scratch, "serving")
            # A warm-up record holds a whole frame, which is larger than the model.
            shutil.rmtree(written / "assets.extra")
            shutil.rmtree(ROOT / "saved_models" / "serving" / name, ignore_errors=True)
            shutil.copytree(written, ROOT / "saved_models" / "serving" / name / "1")
    example = kb.from_preset("bclista_plus_64").bound_to(kb.Setup.paper(16), "gram")
    kb.export_model(example, ROOT / "export" / "example_model")
