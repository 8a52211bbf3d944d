"""The pictures that an inspector reads."""

import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from keras_bclista.errors import with_flags
from keras_bclista.inspection.report.drawing import ReportContent, ends_of, part_lines
from keras_bclista.inspection.report.head import capture_name
from keras_bclista.inspection.report.levels import decibels
from keras_bclista.inspection.report.outcome import headline
from keras_bclista.inspection.report.tables import flaw_lines
from keras_bclista.inspection.scan.rows import Flaw
from keras_bclista.physics import beam
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import wall_z

_SHOWN_DB = 40
_MAX_NUMBERED, _MAX_MARKED = 12, 2000
_OUTLINED = [withStroke(linewidth=2.5, foreground="black")]  # shows on any colour
_HOLLOW: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 1.2, "linewidth": 1.2}
_MARKS: dict[str, dict[str, Any]] = {
    "point": {**_HOLLOW, "color": "#00d8e8", "marker": "o", "linestyle": "", "markersize": 13},
    "planar": {**_HOLLOW, "color": "#5fd800", "marker": "o", "markersize": 4},
    "wall_loss": {**_HOLLOW, "color": "#f0b000", "marker": "|", "markersize": 8},
}
_UNSEEN: dict[str, Any] = {"facecolor": "#808080a0", "edgecolor": "#c8c8c8", "hatch": "//"}
_GEOMETRY: dict[str, Any] = {
    **_HOLLOW,
    "color": "0.65",
    "marker": "s",
    "linestyle": "",
    "markersize": 9,
}
_LINES: dict[str, dict[str, Any]] = {
    "outline": {"color": "white", "linewidth": 0.9},
    "bevel": {"color": "white", "linewidth": 0.6, "linestyle": "--"},
    "centre line": {"color": "white", "linewidth": 0.6, "linestyle": "-."},
}
_WALL: dict[str, Any] = {"color": "#4d9fff", "linewidth": 1.2}


def _colours(content: ReportContent) -> dict[str, Any]:
    return {"cmap": "magma", "vmin": content.maps.top_db - _SHOWN_DB, "vmax": content.maps.top_db}


def _edges(centres: np.ndarray) -> np.ndarray:
    half = (np.ptp(centres) / max(len(centres) - 1, 1) or 1) / 2
    return np.linspace(centres[0] - half, centres[-1] + half, len(centres) + 1)


def _title(figure: Figure, content: ReportContent, shown: str = "") -> None:
    report = content.report
    scope = (
        f"{capture_name(report)}{shown}. Covers {report.get('scope', 'the region shown')}. "
        f"0 dB is {content.levels.text}."
    ).encode(errors="replace")
    lines = headline(report, len(content.flaws)), textwrap.fill(scope.decode(), 130)
    figure.suptitle("\n".join(lines), parse_math=False)


def frame_picture(content: ReportContent, frame: int) -> Figure:
    """The TFM envelope beside the sparse image, with the flaws drawn in and listed underneath.

    Several views get a row each, and then a merged one.
    """
    setup = content.setup
    report = content.report
    grid = setup.grid
    record = report["frames"][frame]
    layers = content.levels.layers(content.views, frame)
    number = record["frame"]
    along = record.get("along_mm", 0)
    here = content.maps.axis.places[number]
    spans = content.spans()
    listed = [flaw for flaw in content.flaws if spans[flaw.flaw][0] <= here <= spans[flaw.flaw][1]]
    titles = "TFM envelope", f"Sparse image ({Path(report['settings']['model']['value']).name})"

    shape = float(np.clip(grid.num_z * grid.z_step / (grid.num_x * grid.x_step), 0.3, 1.4))
    height = (5.5 * shape + 0.3) * len(layers) - 0.3
    warnings = [textwrap.fill(f"Warning: {with_flags(text)}", 150) for text in report["warnings"]]
    table = flaw_lines(listed, _MAX_NUMBERED)
    footer = "\n".join(table), "\n" * len(table) + "\n".join(warnings)
    footer_height = 0.17 * (footer[1].count("\n") + 1)
    figure = Figure(figsize=(13, height + 2.3 + footer_height), dpi=120, layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[height + 1.3, footer_height + 0.1])
    upper = figure.add_subfigure(rows[0])
    lower = figure.add_subfigure(rows[1])
    panels = upper.subplots(len(layers), 2, sharex=True, sharey=True, squeeze=False)
    top = 1e3 * setup.medium.water_path
    x = 1e3 * grid.x + along
    z = 1e3 * grid.z - top
    extent = (*_edges(x)[[0, -1]], *_edges(z)[[-1, 0]])
    lines = part_lines(setup, along - report["surface"].get("at_along_mm", 0))
    for row, (view, (*images, seen)) in zip(panels, layers.items(), strict=True):
        for axes, title, image in zip(row, titles, images, strict=True):
            shown = axes.imshow(
                decibels(image), extent=extent, interpolation="nearest", **_colours(content)
            )
            axes.autoscale(False)
            axes.set_facecolor("0.6")  # what was not imaged
            _shade(axes, x, z, seen)
            axes.set_title(f"{view}: " * setup.is_angled + title, parse_math=False)
            axes.plot(x, 1e3 * wall_z(setup, 1e-3 * content.wall_mm[frame]) - top, **_WALL)
            for kind, line in lines.items():
                axes.plot(line.real + along, line.imag, **_LINES[kind])
            if setup.is_angled and not setup.is_curved:
                _beams(axes, setup, along)
        if setup.is_curved:  # its surface lies above the dead zone
            highest = 1e3 * (setup.top_z(grid.x).min() - setup.wavelength / 2) - top
            row[0].set_ylim(top=min(highest, z[0]))
        row[0].set_ylabel("depth (mm)")
    upper.colorbar(shown, ax=panels, label="dB", shrink=0.9)

    keys = _legend_keys(listed, record["wall"] and record["wall"]["depth_mm"] - top)
    geometry = [
        (row.x_mm + along, row.z_mm - top) for row in content.geometry if row.frame == number
    ]
    for axes in panels[-1]:
        axes.set_xlabel("x (mm)")
        _mark(axes, [replace(flaw, z_mm=flaw.z_mm - top) for flaw in listed])
        axes.plot(*np.reshape(geometry, (-1, 2)).T, **_GEOMETRY)
    if geometry:
        keys.append(Line2D([], [], **_GEOMETRY, label="geometry echo"))
    if not all(layer.seen.all() for layer in layers.values()):
        keys.append(Patch(**_UNSEEN, label="no coverage: a flaw here would not be listed"))
    if keys:
        upper.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    for text, colour in zip(footer, ("black", "#a33000"), strict=True):
        lower.text(
            0.05, 1, text, va="top", family="monospace", size=8.5, color=colour, parse_math=False
        )
    _title(figure, content, f", frame {number} shown" * (report["num_frames"] > 1))
    return figure


def _shade(axes: Axes, x: np.ndarray, z: np.ndarray, seen: np.ndarray) -> None:
    if not seen.all() and min(seen.shape) > 1:
        shading = axes.contourf(
            x, z, 1.0 * seen, [-1, 0.5], colors=[_UNSEEN["facecolor"]], hatches=[_UNSEEN["hatch"]]
        )
        shading.set(edgecolor=_UNSEEN["edgecolor"], linewidth=0)


def _beams(axes: Axes, setup: Setup, along_mm: float) -> None:
    """The ray along the array's normal."""
    medium = setup.medium
    z = medium.water_path + np.array([0, medium.thickness or setup.grid.z[-1]])
    for view in setup.views:
        ray = 1e3 * beam.axis(setup, z, view) + along_mm, 1e3 * (z - medium.water_path)
        axes.plot(*ray, color="0.6", linewidth=0.5, linestyle=":")


def _legend_keys(listed: list[Flaw], wall_depth_mm: float | None) -> list[Artist]:
    kinds = [kind for kind in _MARKS if any(flaw.kind == kind for flaw in listed)]
    keys: list[Artist] = [
        Line2D([], [], **_MARKS[kind], label=kind.replace("_", " ")) for kind in kinds
    ]
    if wall_depth_mm:
        label = f"back wall at depth {wall_depth_mm:.1f} mm, where it is seen"
        keys.append(Line2D([], [], **_WALL, label=label))
    return keys


def _mark(axes: Axes, listed: list[Flaw]) -> None:
    for place, flaw in enumerate(listed):
        ends = ends_of(flaw)
        axes.plot(ends.real, ends.imag, **_MARKS[flaw.kind], path_effects=_OUTLINED)
        if place < _MAX_NUMBERED:
            # Labels point away from the nearest neighbour, so that a close pair's do not collide.
            others = [other for other in listed if other is not flaw] or [flaw]
            nearest = min(others, key=lambda other: abs(ends_of(other).mean() - ends.mean()))
            side = -1 if nearest.x_mm > flaw.x_mm else 1
            _number(axes, flaw, ends[np.argmax(side * ends.real)], side)


def _number(axes: Axes, flaw: Flaw, place: complex, side: int) -> None:
    axes.annotate(
        str(flaw.flaw),
        (place.real, place.imag),
        (17 * side, 0),
        textcoords="offset points",
        color=_MARKS[flaw.kind]["color"],
        bbox={"boxstyle": "round,pad=0.15", "facecolor": "black", "linewidth": 0},
        ha="center",
        va="center",
        size=10,
        weight="bold",
    )


def overview(content: ReportContent) -> Figure:
    """A scan's side view, its C-scan, and its remaining thickness."""
    maps = content.maps
    depth = 1e3 * (content.setup.grid.z - content.setup.medium.water_path)
    has_wall = np.isfinite(maps.thickness_mm).any()
    edges = maps.axis.edges
    figure = Figure(figsize=(12, 8 + 3 * has_wall), dpi=120, layout="constrained")
    panels = figure.subplots(2 + has_wall, 1, sharex=True)
    views = [
        (maps.side, depth, "depth_mm", "depth (mm)", "Side view (D-scan)"),
        (maps.plan, maps.x_mm, "x_mm", "x (mm)", "C-scan, without the back wall"),
    ]
    for axes, (view, centres, column, label, title) in zip(panels, views, strict=False):
        shown = axes.pcolormesh(edges, _edges(centres), decibels(view.T), **_colours(content))
        axes.set(ylabel=label, title=title, xlim=edges[[0, -1]], ylim=_edges(centres)[[0, -1]])
        for flaw in content.flaws[:_MAX_MARKED]:
            style = {**_MARKS[flaw.kind], "linestyle": "-", "marker": "|", "markersize": 6}
            extent = maps.axis.extent(flaw)
            place = getattr(flaw, column)
            axes.plot(extent, [place] * 2, **style, path_effects=_OUTLINED)
            if flaw.flaw <= _MAX_NUMBERED:
                is_right = extent[1] > np.interp(0.9, [0, 1], edges[[0, -1]])
                start = max(extent[0], np.interp(0.05, [0, 1], edges[[0, -1]]))
                _number(
                    axes, flaw, complex(start if is_right else extent[1], place), 1 - 2 * is_right
                )
    figure.colorbar(shown, ax=panels[:2], label="TFM envelope (dB)")
    if has_wall:
        low, high = maps.thickness_range(content.report)
        shown = panels[2].pcolormesh(
            edges, _edges(maps.x_mm), maps.thickness_mm.T, cmap="RdBu", vmin=low, vmax=high
        )
        panels[2].set(ylabel="x (mm)", title=f"Thickness; white is {(low + high) / 2:.2f} mm")
        figure.colorbar(shown, ax=panels[2], label="mm")
    for axes in panels:
        axes.set_facecolor("0.6")
        axes.invert_yaxis()
    panels[-1].set_xlabel(f"{maps.axis.label}; grey was not inspected")
    panels[-1].xaxis.get_major_locator().set_params(integer=not maps.axis.is_in_mm)
    if keys := _legend_keys(content.flaws, None):
        figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    _title(figure, content)
    return figure
