"""Each preset's size and speed, with the error on its card. Prints the table of docs/zoo.md.

Run it on an idle machine.
"""

import re
from pathlib import Path

from scoring import table
from speed import measure, seconds

import keras_bclista as kb

CARDS = Path(__file__).parents[1] / "saved_models"


def row(name: str) -> list[str]:
    link = f"[`{name}`](../saved_models/{name}/README.md)"
    if name.startswith("flaw_detector"):
        detector = kb.from_preset(name)
        rounds = detector.get_config()["num_rounds"]
        return [link, "graph network", f"{rounds}", f"{detector.count_params():,}", "", "", ""]
    figures = measure("preset", name)
    card = (CARDS / name / "README.md").read_text()
    errors = re.findall(rf"^\| {name} \| (-[\d.]+) \| (-[\d.]+) \|", card, re.MULTILINE)
    sizes = [figures["update"], f"{figures['layers']}", f"{figures['weights']:,}"]
    return [
        link,
        *sizes,
        " / ".join(errors[0]),
        seconds(figures["build"]),
        seconds(figures["warm"]),
    ]


if __name__ == "__main__":
    titles = "preset", "update", "layers", "weights", "median / pooled NMSE (dB)", "loading"
    table([*titles, "a frame"], map(row, kb.list_presets()))
