"""Ask a running TF-Serving for a map, and place it in mm with the export's own description.

bclista export bclista_plus_64 --format serving --out export/models/bclista
docker compose -f export/compose.yaml up
python examples/query_tf_serving.py export/models/bclista/1 out/paper64.npy
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "export" / "clients"))
from rest_client import predict

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("export", type=Path, help="the numbered folder being served")
parser.add_argument("capture", help=".npy of (time, receiver, transmitter)")
parser.add_argument("--url", default="http://127.0.0.1:8501")
arguments = parser.parse_args()

axes = json.loads((arguments.export / "assets" / "bclista.json").read_text())
image = np.linalg.norm(predict(np.load(arguments.capture)[None], arguments.url)[0], axis=-1)
row, column = divmod(image.argmax(), len(axes["x_mm"]))
print(f"strongest pixel at x = {axes['x_mm'][column]:.2f} mm, z = {axes['z_mm'][row]:.2f} mm")
