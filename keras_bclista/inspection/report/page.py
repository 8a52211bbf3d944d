"""`report.html`: the whole result in one file, which needs no network."""

import base64
import json
import math
import os
import zlib
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from keras_bclista.errors import with_flags
from keras_bclista.inspection.report import marks
from keras_bclista.inspection.report.drawing import ReportContent, ends_of, part_lines
from keras_bclista.inspection.report.head import capture_name, head, readable_settings
from keras_bclista.inspection.report.levels import decibels
from keras_bclista.inspection.report.maps import ScanAxis
from keras_bclista.inspection.report.marks import Mark
from keras_bclista.inspection.report.outcome import headline, in_frames, is_covered
from keras_bclista.inspection.report.store import release
from keras_bclista.inspection.report.tables import flaw_cells
from keras_bclista.inspection.scan.rows import Flaw
from keras_bclista.physics.wall import wall_z

FRAME_BYTES = 12_000_000  # beside 5 MB of Plotly, and up to 5 MB of maps and rows
_MOST_FLAWS, _MOST_FRAMES, _MOST_PIXELS = 1000, 1000, 450
_STEPS_PER_DB, _ABSENT = 4, 255


def page(content: ReportContent) -> str:
    report = content.report
    flaws = content.flaws
    records = report["frames"]
    listed = flaws[:_MOST_FLAWS]
    echoes = {"doubts": marks.doubts(content), "rejected": marks.rejected(content)}
    shown = {name: each[: marks.MAX_ECHOES] for name, each in echoes.items()}
    marked = [*shown["doubts"], *marks.landmarks(content), *shown["rejected"]]
    data = _data(content, listed, marked)
    lost = [record["frame"] for record in records if not is_covered(record)]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["flags"] = with_flags
    tables = {name: marks.echo_cells(content, each) for name, each in shown.items()}
    tables["flaws"] = flaw_cells(listed, len(records) > 1)
    return environment.get_template("report.html").render(
        name=capture_name(report),
        report=report,
        headline=headline(report, len(flaws)),
        head=head(report),
        reference=content.levels.text,
        tables={
            name: {"titles": list(columns), "rows": list(zip(*columns.values(), strict=True))}
            for name, columns in tables.items()
        },
        settings=list(readable_settings(report)),
        num_flaws=len(flaws),
        num_gaps=len(lost),
        gaps=in_frames(lost, len(records)).removesuffix(": "),
        kinds={mark.kind for mark in marked},
        lines={line["name"] for line in data["part"]},
        is_joined="along_mm" in records[0],
        left_out=list(_left_out(content, data["frames"], max(map(len, echoes.values())))),
        data=data,
        plotly=resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
    )


def _data(content: ReportContent, flaws: list[Flaw], marked: list[Mark]) -> dict[str, Any]:
    """What the page's script draws. Its y is the depth under the array's centre."""
    setup = content.setup
    records = content.report["frames"]
    height = 1e3 * setup.medium.water_path
    layers = content.levels.layers(content.views, 0)
    spans = content.spans()
    part_moves = bool(setup.part and not setup.part.outer_radius)
    moved = -content.report["surface"].get("at_along_mm", 0) if part_moves else 0
    wanted = [*(flaw.strongest_frame for flaw in flaws), *(mark.frame for mark in marked)]
    return {
        "x": _axis(1e3 * setup.grid.x),
        "depth": _axis(1e3 * setup.grid.z - height),
        "surface": _axis(1e3 * setup.top_z(setup.grid.x) - height),
        "steps_per_db": _STEPS_PER_DB,
        "top_db": content.maps.top_db,
        "views": [
            {"name": name, "seen": _packed(1.0 * each.seen)} for name, each in layers.items()
        ],
        "frames": _frames(content, wanted),
        "part": [
            {"name": name, "x": _rounded(line.real), "depth": _rounded(line.imag)}
            for name, line in part_lines(setup, moved).items()
        ],
        "part_moves": part_moves,
        "marks": [
            *(_flaw(flaw, height, content.maps.axis, spans[flaw.flaw]) for flaw in flaws),
            *(_mark(mark, height, content) for mark in marked),
        ],
        "scan": len(records) > 1 and _scan(content),
    }


def _frames(content: ReportContent, wanted: list[int]) -> dict[int, Any]:
    """By their numbers: those `wanted`, the gaps, and as many images as there is room for."""
    records = content.report["frames"]
    first = records[0]["frame"]
    images: dict[int, Any] = {}
    room = FRAME_BYTES
    for row in _most_wanted(records, wanted):
        own = _images(content, row)
        if (room := room - len(json.dumps(own))) < 0 and images:
            break
        images[row] = own
    gaps = [row for row, record in enumerate(records) if not is_covered(record)]
    return {
        first + row: {
            "along": records[row].get("along_mm", 0),
            "place": content.maps.axis.places[first + row],
            "gap": _why_not_inspected(records[row], content.report["source"]),
            **images.get(row, {}),
        }
        for row in {*images, *(number - first for number in wanted), *gaps[:_MOST_FRAMES]}
    }


def _why_not_inspected(record: dict[str, Any], source: str) -> str:
    if "error" in record:  # which may name a file, whose folder is no business of the reader
        return with_flags(record["error"]).replace(f"{Path(source).parent}{os.sep}", "")
    return "" if is_covered(record) else "the part echoes too weakly, so coupling was probably lost"


def _images(content: ReportContent, row: int) -> dict[str, Any]:
    setup = content.setup
    images = [
        [_packed(_levels(image, content.maps.top_db)) for image in layer[:2]]
        for layer in content.levels.layers(content.views, row).values()
    ]
    for view in content.views.values():
        release(view.reflectivity, view.tfm)
    wall = 1e3 * (wall_z(setup, 1e-3 * content.wall_mm[row, None]) - setup.medium.water_path)
    return {"images": images, "wall": _rounded(_shrunk(wall, np.fmin)[0])}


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


def _most_wanted(records: list[dict[str, Any]], wanted: list[int]) -> list[int]:
    """Rows: those of the frames `wanted`, and then the others, ever more closely spaced."""
    first = records[0]["frame"]
    bits = len(records).bit_length()
    evenly = sorted(range(len(records)), key=lambda row: f"{row:0{bits}b}"[::-1])
    rows = dict.fromkeys([*(number - first for number in wanted), *evenly])
    return [row for row in rows if "error" not in records[row]]


def _left_out(content: ReportContent, frames: dict[int, Any], num_echoes: int) -> Iterator[str]:
    shown = sum("images" in frame for frame in frames.values())
    usable = sum("error" not in record for record in content.report["frames"])
    if shown < usable:
        yield (
            f"the images of {usable - shown} of {usable} frames; the flaws' strongest frames were "
            "kept first, and result.npz holds all"
        )
    if len(content.flaws) > _MOST_FLAWS:
        yield f"the {len(content.flaws) - _MOST_FLAWS} weakest flaws, which are in flaws.csv"
    if num_echoes > marks.MAX_ECHOES:
        yield (
            f"all but the {marks.MAX_ECHOES} strongest echoes of a list; indications.csv and "
            "report.json hold the rest"
        )
    if len(content.maps.side) > _MOST_FRAMES or max(content.setup.views_shape) > _MOST_PIXELS:
        yield "some detail: neighbouring pixels or frames show as the strongest or the thinnest"


def _flaw(flaw: Flaw, height: float, axis: ScanAxis, span: tuple[float, float]) -> dict[str, Any]:
    ends = ends_of(flaw) - 1j * height
    return {
        "name": str(flaw.flaw),
        "kind": flaw.kind,
        "frame": flaw.strongest_frame,
        "views": flaw.views.split(),
        "span": span,
        "extent": axis.extent(flaw),
        "x": ends.real.round(2).tolist(),
        "depth": ends.imag.round(2).tolist(),
    }


def _mark(mark: Mark, height: float, content: ReportContent) -> dict[str, Any]:
    records = content.report["frames"]
    along = records[mark.frame - records[0]["frame"]].get("along_mm", 0)
    return {
        "name": mark.name,
        "kind": mark.kind,
        "frame": mark.frame,
        "views": mark.view.split(),
        "extent": [content.maps.axis.places[mark.frame]],
        "x": [round(float(mark.x_mm + along), 3)],
        "depth": [round(float(mark.z_mm - height), 3)],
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
