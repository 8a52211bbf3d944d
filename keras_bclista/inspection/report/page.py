"""`report.html`: the whole result in one file, which needs no network."""

import base64
import math
import zlib
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from keras_bclista.errors import with_flags
from keras_bclista.inspection.report.drawing import ReportContent, ends_of, part_lines
from keras_bclista.inspection.report.head import capture_name, head, readable_settings
from keras_bclista.inspection.report.levels import decibels
from keras_bclista.inspection.report.maps import ScanAxis
from keras_bclista.inspection.report.outcome import headline, is_covered
from keras_bclista.inspection.report.store import release
from keras_bclista.inspection.report.tables import flaw_cells
from keras_bclista.inspection.scan.rows import Flaw
from keras_bclista.physics.wall import wall_z

FRAME_BYTES = 12_000_000  # beside 5 MB of Plotly, and up to 5 MB of maps and rows
_MOST_FLAWS, _MOST_FRAMES, _MOST_PIXELS = 1000, 1000, 450
_STEPS_PER_DB, _ABSENT = 4, 255


def page(content: ReportContent) -> str:
    setup = content.setup
    report = content.report
    flaws = content.flaws
    maps = content.maps
    records = report["frames"]
    listed = flaws[:_MOST_FLAWS]
    frames = _frames(content)
    height = 1e3 * setup.medium.water_path
    x = 1e3 * setup.grid.x
    depth = 1e3 * setup.grid.z - height
    layers = content.levels.layers(content.views, 0)
    spans = content.spans()
    part_moves = bool(setup.part and not setup.part.outer_radius)
    lines = part_lines(setup, -report["surface"].get("at_along_mm", 0) if part_moves else 0)
    data = {
        "x": _axis(x),
        "depth": _axis(depth),
        "steps_per_db": _STEPS_PER_DB,
        "top_db": maps.top_db,
        "views": [
            {"name": name, "seen": _packed(1.0 * each.seen)} for name, each in layers.items()
        ],
        "frames": frames,
        "part": [
            {"name": name, "x": _rounded(line.real), "depth": _rounded(line.imag)}
            for name, line in lines.items()
        ],
        "part_moves": part_moves,
        "flaws": [_flaw(flaw, height, maps.axis, spans[flaw.flaw]) for flaw in listed],
        "scan": len(records) > 1 and _scan(content),
    }
    usable = sum("error" not in record for record in records)
    pixels = max(len(x), len(depth))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["flags"] = with_flags
    columns = flaw_cells(listed, len(records) > 1)
    return environment.get_template("report.html").render(
        name=capture_name(report),
        report=report,
        headline=headline(report, len(flaws)),
        head=head(report),
        reference=content.levels.text,
        titles=list(columns),
        rows=list(zip(*columns.values(), strict=True)),
        settings=list(readable_settings(report)),
        num_flaws=len(flaws),
        num_gaps=sum(not is_covered(record) for record in records),
        is_joined="along_mm" in records[0],
        left_out=list(_left_out(len(frames), usable, len(flaws), len(maps.side), pixels)),
        data=data,
        plotly=resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
    )


def _frames(content: ReportContent) -> dict[int, Any]:
    """By their numbers, as many as there is room for."""
    records = content.report["frames"]
    height = 1e3 * content.setup.medium.water_path
    frames: dict[int, Any] = {}
    room = FRAME_BYTES
    geometry = content.geometry
    for row in _most_wanted(records, content.flaws[:_MOST_FLAWS]):
        pictures = [
            [_packed(_levels(image, content.maps.top_db)) for image in layer[:2]]
            for layer in content.levels.layers(content.views, row).values()
        ]
        if (room := room - sum(len(image) for pair in pictures for image in pair)) < 0 and frames:
            break
        wall = 1e3 * wall_z(content.setup, 1e-3 * content.wall_mm[row, None]) - height
        walls = _rounded(_shrunk(wall, np.fmin)[0])
        number = records[row]["frame"]
        room -= 6 * len(walls)
        frames[number] = {
            "images": pictures,
            "wall": walls,
            "geometry": [
                [round(each.x_mm, 2), round(each.z_mm - height, 2)]
                for each in geometry
                if each.frame == number
            ],
            "along": records[row].get("along_mm", 0),
            "place": content.maps.axis.places[number],
        }
        for view in content.views.values():
            release(view.reflectivity, view.tfm)
    return frames


def _scan(content: ReportContent) -> dict[str, Any]:
    maps = content.maps
    edges = content.maps.axis.edges
    scan = {
        "label": maps.axis.label,
        "is_in_mm": maps.axis.is_in_mm,
        "edges": edges[[*_pools(len(maps.side), _MOST_FRAMES), -1]].tolist(),
        "x": _axis(maps.x_mm),
        "side": _packed(_levels(_by_row(maps.side), maps.top_db), _MOST_FRAMES),
        "plan": _packed(_levels(_by_row(maps.plan), maps.top_db), _MOST_FRAMES),
        "thickness": None,
    }
    if np.isfinite(maps.thickness_mm).any():
        low, high = maps.thickness_range(content.report)
        thinnest = float(np.nanmin(maps.thickness_mm))
        step = max(float(np.nanmax(maps.thickness_mm)) - thinnest, 0.1) / (_ABSENT - 1)
        values = _packed(_by_row((maps.thickness_mm - thinnest) / step, np.minimum), _MOST_FRAMES)
        scan["thickness"] = {
            "values": values,
            "least": thinnest,
            "step": step,
            "range": [low, high],
        }
    return scan


def _rounded(values: np.ndarray) -> list[float | None]:
    return [None if math.isnan(value) else round(value, 2) for value in values.tolist()]


def _most_wanted(records: list[dict[str, Any]], flaws: list[Flaw]) -> list[int]:
    """Rows: each flaw's strongest frame, and then the others, ever more closely spaced."""
    first = records[0]["frame"]
    bits = len(records).bit_length()
    evenly = sorted(range(len(records)), key=lambda row: f"{row:0{bits}b}"[::-1])
    rows = dict.fromkeys([*(flaw.strongest_frame - first for flaw in flaws), *evenly])
    return [row for row in rows if "error" not in records[row]]


def _left_out(shown: int, usable: int, flaws: int, frames: int, pixels: int) -> Iterator[str]:
    if shown < usable:
        yield (
            f"the images of {usable - shown} of {usable} frames; the flaws' strongest frames were "
            "kept first, and result.npz holds all"
        )
    if flaws > _MOST_FLAWS:
        yield f"the {flaws - _MOST_FLAWS} weakest flaws, which are in flaws.csv"
    if frames > _MOST_FRAMES or pixels > _MOST_PIXELS:
        yield "some detail: neighbouring pixels or frames show as the strongest or the thinnest"


def _flaw(flaw: Flaw, height: float, axis: ScanAxis, span: tuple[float, float]) -> dict[str, Any]:
    ends = ends_of(flaw) - 1j * height
    return {
        "number": flaw.flaw,
        "kind": flaw.kind,
        "span": span,
        "extent": axis.extent(flaw),
        "strongest": flaw.strongest_frame,
        "place": [round(flaw.x_mm, 2), round(flaw.z_mm - height, 2)],
        "x": ends.real.round(2).tolist(),
        "depth": ends.imag.round(2).tolist(),
    }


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


def _by_row(values: np.ndarray, pick: np.ufunc = np.maximum) -> np.ndarray:
    """Where rows are pooled, one that was not inspected leaves the whole pool a gap."""
    return np.asarray(pick.reduceat(values, _pools(len(values), _MOST_FRAMES)))


def _levels(ratios: np.ndarray, top_db: float) -> np.ndarray:
    return np.asarray(np.clip(_STEPS_PER_DB * (top_db - decibels(ratios)), 0, _ABSENT - 1))


def _packed(levels: np.ndarray, most_rows: int = _MOST_PIXELS) -> str:
    """Of pooled levels the least stays: the strongest, the thinnest, or the unseen."""
    small = np.nan_to_num(np.rint(_shrunk(levels, np.fmin, most_rows)), nan=_ABSENT)
    return base64.b64encode(zlib.compress(small.astype(np.uint8).tobytes())).decode()
