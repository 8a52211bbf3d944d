"""Rebuilds the SavedModels in saved_models/serving, and export/example_model."""

import shutil
import tempfile
from pathlib import Path

import keras_bclista as kb

ROOT = Path(__file__).parents[1]


def models() -> dict:
    """Small, since exact tables take 16 MB at the paper's 64 elements, and 19 MB for the demo."""
    paper, fista = kb.Setup.paper(32), kb.from_preset("bcfista_paper_64", engine="none")
    demo = kb.Setup.demo()
    demo = demo.replace(grid=demo.grid.replace(x_start=-7.2e-3, num_x=49, num_z=55))
    return {
        "bcfista_paper": kb.BCFISTA(paper, fista.num_iterations, fista.regularization, "factored"),
        "bclista_paper": kb.from_preset("bclista_paper_64", engine="none").bound_to(
            paper, "factored"
        ),
        "bclista_universal": kb.from_preset("bclista_universal_v2", demo, "coarse"),
    }


if __name__ == "__main__":
    for name, model in models().items():
        folder = ROOT / "saved_models" / "serving" / name
        with tempfile.TemporaryDirectory() as scratch:
            written = kb.export_model(model, scratch, "serving")
            shutil.rmtree(written / "assets.extra")  # its warm-up frames are as large as the model
            shutil.rmtree(folder, ignore_errors=True)
            shutil.copytree(written, folder / "1")
    example = kb.from_preset("bclista_plus_64").bound_to(kb.Setup.paper(16), "gram")
    kb.export_model(example, ROOT / "export" / "example_model")
