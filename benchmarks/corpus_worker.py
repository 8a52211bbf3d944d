"""Runs `reconstruct` on the frames named on standard input, for `corpus.py`.

It uses only what every release has, so that any version can be scored.
"""

import json
import sys
import time
from pathlib import Path

import keras_bclista as kb

out = Path(sys.argv[1])
for capture in map(Path, sys.stdin.read().splitlines()):
    options, start = json.loads(capture.with_suffix(".json").read_text())["options"], time.time()
    try:
        result = kb.reconstruct(kb.read_capture(capture), **options)
    except kb.InputError as error:
        listed = {"outcome": "refused", "verdict": str(error), "rows": [], "thickness_mm": None}
    else:
        rows = [
            (row.x_mm, row.z_mm, row.length_mm, row.amplitude_db, row.height_mm)
            for row in result.flaws
        ]
        verdict = result.report.get("verdict")
        plain = "inconclusive" if verdict else "flaws" if rows else "clear"
        listed = {
            "outcome": result.report.get("outcome", plain),
            "verdict": verdict,
            "rows": rows,
            "thickness_mm": result.report.get("thickness_mm"),
        }
    partial = out / f"{capture.stem}.partial"
    partial.write_text(json.dumps({**listed, "seconds": time.time() - start}))
    partial.replace(partial.with_suffix(".json"))
