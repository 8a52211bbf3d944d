"""`report.html`: the whole result in one file, which needs no network."""

import base64
import math
import zlib
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from keras_bclista.errors import with_flags
from keras_bclista.inspection.findings.rows import Flaw, Indication
from keras_bclista.inspection.reports.drawing import part_lines
from keras_bclista.inspection.reports.maps import ScanMaps
from keras_bclista.inspection.reports.outcome import headline, is_covered
from keras_bclista.inspection.reports.pictures import ends_of, layers_of
from keras_bclista.inspection.reports.store import Images, release
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import wall_z

FRAME_BYTES = 12_000_000  # beside 5 MB of Plotly, and up to 5 MB of maps and rows
_MOST_FLAWS, _MOST_FRAMES, _MOST_PIXELS = 1000, 1000, 450
_STEPS_PER_DB, _ABSENT = 4, 255


def page(
    setup: Setup,
    flaws: list[Flaw],
    report: dict[str, Any],
    views: Mapping[str, Images],
    maps: ScanMaps,
    wall_mm: np.ndarray,
    geometry: list[Indication],
) -> str:
    records, listed = report["frames"], flaws[:_MOST_FLAWS]
    numbers = np.array([record["frame"] for record in records])
    height = 1e3 * setup.medium.water_path
    x, depth = 1e3 * setup.grid.x, 1e3 * setup.grid.z - height
    reference = maps.loudest or 1.0
    frames: dict[int, Any] = {}
    layers, room = {}, FRAME_BYTES
    for row in _most_wanted(records, listed):
        layers = layers_of(setup, row, views)
        pictures = [
            [_packed(_levels(image / reference)) for image in each[:2]] for each in layers.values()
        ]
        if (room := room - sum(len(image) for pair in pictures for image in pair)) < 0 and frames:
            break
        walls = _rounded(
            _shrunk(1e3 * wall_z(setup, 1e-3 * wall_mm[row, None]) - height, np.fmin)[0]
        )
        room -= 6 * len(walls)
        frames[int(numbers[row])] = {
            "images": pictures,
            "wall": walls,
            "geometry": [
                [round(each.x_mm, 2), round(each.z_mm - height, 2)]
                for each in geometry
                if each.frame == numbers[row]
            ],
            "along": records[row].get("along_mm", 0),
        }
        for view in views.values():
            release(view.reflectivity, view.tfm)

    thinnest, thickest = (
        float(pick.reduce(maps.thickness_mm, None)) for pick in (np.fmin, np.fmax)
    )
    span = max(thickest - thinnest, 0.1)
    data = {
        "x": _axis(x),
        "depth": _axis(depth),
        "steps_per_db": _STEPS_PER_DB,
        "views": [
            {"name": name.strip(": ") or setup.views[0], "seen": _packed(1.0 * each[2])}
            for name, each in layers.items()
        ],
        "frames": frames,
        "part": [
            {"name": name, "x": _rounded(line.real), "depth": _rounded(line.imag)}
            for name, line in part_lines(setup).items()
        ],
        "part_moves": bool(setup.part and not setup.part.outer_radius),
        "flaws": [_flaw(flaw, height) for flaw in listed],
        "scan": len(records) > 1
        and {
            "frames": _axis(numbers, _MOST_FRAMES),
            "mm": "along_mm" in records[0] and _axis(_travel(records), _MOST_FRAMES),
            "x": _axis(maps.x_mm),
            "side": _packed(_levels(_by_frame(maps.side) / reference), _MOST_FRAMES),
            "plan": _packed(_levels(_by_frame(maps.plan) / reference), _MOST_FRAMES),
            "thickness": math.isfinite(thinnest)
            and {
                "values": _packed(
                    _by_frame((maps.thickness_mm - thinnest) / span * (_ABSENT - 1), np.minimum),
                    _MOST_FRAMES,
                ),
                "least": thinnest,
                "step": span / (_ABSENT - 1),
            },
        },
    }
    usable = sum("error" not in record for record in records)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"flags": with_flags, "mm": _number}
    return environment.get_template("report.html").render(
        name=Path(report["source"]).name,
        report=report,
        headline=headline(report, len(flaws)),
        flaws=listed,
        num_flaws=len(flaws),
        num_gaps=sum(not is_covered(record) for record in records),
        is_joined="along_mm" in records[0],
        left_out=list(
            _left_out(len(frames), usable, len(flaws), len(records), max(len(x), len(depth)))
        ),
        data=data,
        plotly=resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
    )


def _rounded(values: np.ndarray) -> list[float | None]:
    return [None if math.isnan(value) else round(value, 2) for value in values.tolist()]


def _most_wanted(records: list[dict[str, Any]], flaws: list[Flaw]) -> list[int]:
    """Rows: each flaw's strongest frame, and then the others, ever more closely spaced."""
    first, bits = records[0]["frame"], len(records).bit_length()
    evenly = sorted(range(len(records)), key=lambda row: f"{row:0{bits}b}"[::-1])
    rows = dict.fromkeys([*(flaw.strongest_frame - first for flaw in flaws), *evenly])
    return [row for row in rows if "error" not in records[row]]


def _travel(records: list[dict[str, Any]]) -> np.ndarray:
    """Each frame's place in mm, in the direction in which the probe moves furthest."""
    both = np.array([[record["along_mm"], record["across_mm"]] for record in records]).T
    return np.asarray(max(both, key=np.ptp))


def _left_out(shown: int, usable: int, flaws: int, frames: int, pixels: int) -> Iterator[str]:
    if shown < usable:
        yield (
            f"the images of {usable - shown} of {usable} frames; the flaws' strongest frames were "
            "kept first, and result.npz holds all"
        )
    if flaws > _MOST_FLAWS:
        yield f"the {flaws - _MOST_FLAWS} weakest flaws, which are in flaws.csv"
    if frames > _MOST_FRAMES or pixels > _MOST_PIXELS:
        yield "some detail: neighbouring pixels or frames show as the loudest, or thinnest, of them"


def _flaw(flaw: Flaw, height: float) -> dict[str, Any]:
    ends = ends_of(flaw) - 1j * height
    return {
        "number": flaw.flaw,
        "kind": flaw.kind,
        "frames": [flaw.first_frame, flaw.last_frame],
        "strongest": flaw.strongest_frame,
        "place": [round(flaw.x_mm, 2), round(flaw.z_mm - height, 2)],
        "x": ends.real.round(2).tolist(),
        "depth": ends.imag.round(2).tolist(),
    }


def _number(value: float | None, digits: int = 2) -> str:
    return "" if value is None or math.isnan(value) else f"{value:z.{digits}f}"


def _pools(length: int, most: int) -> np.ndarray:
    """Where each of at most so many runs of neighbours starts."""
    return np.arange(0, length, math.ceil(length / most))


def _axis(values: np.ndarray, most: int = _MOST_PIXELS) -> list[float]:
    starts = _pools(len(values), most)
    return list(
        (np.add.reduceat(values, starts) / np.diff([*starts, len(values)])).round(3).tolist()
    )


def _shrunk(image: np.ndarray, pick: np.ufunc, most_rows: int = _MOST_PIXELS) -> np.ndarray:
    for axis, most in enumerate((most_rows, _MOST_PIXELS)):
        image = pick.reduceat(image, _pools(image.shape[axis], most), axis)
    return image


def _by_frame(values: np.ndarray, pick: np.ufunc = np.maximum) -> np.ndarray:
    """Where frames are pooled, one that was not inspected leaves the whole pool a gap."""
    return np.asarray(pick.reduceat(values, _pools(len(values), _MOST_FRAMES)))


def _levels(ratios: np.ndarray) -> np.ndarray:
    decibels = 20 * np.log10(np.maximum(ratios, 1e-9))
    return np.asarray(np.clip(-_STEPS_PER_DB * decibels, 0, _ABSENT - 1))


def _packed(levels: np.ndarray, most_rows: int = _MOST_PIXELS) -> str:
    """Of pooled levels the least stays: the loudest, the thinnest, or the unseen."""
    small = np.nan_to_num(np.rint(_shrunk(levels, np.fmin, most_rows)), nan=_ABSENT)
    return base64.b64encode(zlib.compress(small.astype(np.uint8).tobytes())).decode()
