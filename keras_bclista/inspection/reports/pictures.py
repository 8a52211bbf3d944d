"""The pictures that an inspector reads."""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from keras_bclista.errors import with_flags
from keras_bclista.inspection.findings.rows import Flaw, Indication
from keras_bclista.inspection.reports.drawing import part_lines
from keras_bclista.inspection.reports.maps import ScanMaps
from keras_bclista.inspection.reports.outcome import headline
from keras_bclista.inspection.reports.store import Images
from keras_bclista.inspection.reports.tables import flaw_lines
from keras_bclista.physics import beam, rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import wall_z

_SHOWN_DB = 40
_MOST_NUMBERED, _MOST_MARKED = 12, 2000
_COLOURS = "magma"
_HOLLOW: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 0.9, "linewidth": 1}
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


def _decibels(image: np.ndarray, reference: float) -> np.ndarray:
    return np.asarray(20 * np.log10(np.maximum(image / (reference or 1.0), 1e-6)))


def _show(
    axes: Axes,
    decibels: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    steps: tuple[float, float],
) -> AxesImage:
    left, right = across[0] - steps[0] / 2, across[-1] + steps[0] / 2
    extent = (left, right, down[-1] + steps[1] / 2, down[0] - steps[1] / 2)
    axes.set_facecolor("0.6")  # what was not imaged
    image = axes.imshow(
        decibels, _COLOURS, vmin=-_SHOWN_DB, vmax=0, extent=extent, interpolation="nearest"
    )
    axes.autoscale(False)
    return image


def _title(figure: Figure, report: dict[str, Any], num_flaws: int, shown: str = "") -> None:
    name = Path(report["source"]).name.encode(errors="replace").decode()
    scope = textwrap.fill(f"{name}{shown}. Covers {report.get('scope', 'the region shown')}.", 130)
    figure.suptitle(f"{headline(report, num_flaws)}\n{scope}", parse_math=False)


def frame_picture(
    setup: Setup,
    flaws: list[Flaw],
    report: dict[str, Any],
    frame: int,
    views: Mapping[str, Images],
    wall_mm: np.ndarray,
    geometry: list[Indication],
) -> Figure:
    """The TFM envelope beside the sparse image, with the flaws drawn in and listed underneath.

    Several views get a row each, and then a merged one.
    """
    grid, record = setup.grid, report["frames"][frame]
    wall, number = record["wall"], record["frame"]
    listed = [flaw for flaw in flaws if flaw.first_frame <= number <= flaw.last_frame]
    model = Path(report["settings"]["model"]["value"]).name
    layers = layers_of(setup, frame, views)

    shape = float(np.clip(grid.num_z * grid.z_step / (grid.num_x * grid.x_step), 0.3, 1.4))
    height = (5.5 * shape + 0.3) * len(layers) - 0.3
    warnings = [textwrap.fill(f"Warning: {with_flags(text)}", 85) for text in report["warnings"]]
    footer = "\n".join(flaw_lines(listed, _MOST_NUMBERED)), "\n".join(warnings)
    footer_height = 0.17 * max(text.count("\n") + 1 for text in footer)
    figure = Figure(figsize=(13, height + 2.1 + footer_height), dpi=120, layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[height + 1.3, footer_height + 0.1])
    upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    panels = upper.subplots(len(layers), 2, sharex=True, sharey=True, squeeze=False)
    loudest = max((tfm * seen).max() for tfm, _, seen in layers.values())
    reference = (wall or {}).get("amplitude") or loudest
    # Under a wedge the array's height means nothing to an inspector.
    top, surface = 1e3 * setup.medium.water_path * setup.is_angled, 1e3 * setup.medium.water_path
    x, z, steps = 1e3 * grid.x, 1e3 * grid.z - top, (1e3 * grid.x_step, 1e3 * grid.z_step)
    lines = part_lines(setup, record.get("along_mm", 0))
    for row, (prefix, (*images, seen)) in zip(panels, layers.items(), strict=True):
        for axes, name, image in zip(
            row, ("TFM envelope", f"Sparse image ({model})"), images, strict=True
        ):
            shown = _show(axes, _decibels(image, reference), x, z, steps)
            _shade(axes, x, z, seen)
            axes.set_title(prefix + name, parse_math=False)
            axes.plot(x, 1e3 * wall_z(setup, 1e-3 * wall_mm) - top, **_WALL)
            for kind, line in lines.items():
                axes.plot(line.real, line.imag + surface - top, **_LINES[kind])
            if setup.is_angled and not setup.is_curved:
                _beams(axes, setup)
        if setup.is_curved:  # its surface lies above the dead zone
            highest = 1e3 * (setup.top_z(grid.x).min() - setup.wavelength / 2) - top
            row[0].set_ylim(top=min(highest, z[0]))
        row[0].set_ylabel("depth in the part (mm)" if setup.is_angled else "depth z (mm)")
    for axes in panels[-1]:
        axes.set_xlabel("x (mm)")
    _mark(
        panels[-1, 1],
        [
            replace(flaw, x_mm=flaw.x_mm - record.get("along_mm", 0), z_mm=flaw.z_mm - top)
            for flaw in listed
        ],
    )
    scale = "back wall" if wall else "largest TFM value"
    upper.colorbar(shown, ax=panels, label=f"dB relative to the {scale}", shrink=0.9)

    keys = _legend_keys(listed, wall)
    if shown_here := [(row.x_mm, row.z_mm - top) for row in geometry if row.frame == number]:
        keys += panels[-1, 1].plot(*np.transpose(shown_here), **_GEOMETRY, label="geometry echo")
    if not all(seen.all() for *_, seen in layers.values()):
        keys.append(Patch(**_UNSEEN, label="not seen: a flaw here would not be listed"))
    if keys:
        upper.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    for left, text, colour in zip((0.05, 0.5), footer, ("black", "#a33000"), strict=True):
        lower.text(
            left, 1, text, va="top", family="monospace", size=8.5, color=colour, parse_math=False
        )
    _title(figure, report, len(flaws), f", frame {number} shown" * (report["num_frames"] > 1))
    return figure


def layers_of(setup: Setup, frame: int, views: Mapping[str, Images]) -> dict[str, list[np.ndarray]]:
    """By its title's prefix, each row's TFM image, sparse image, and where it can see."""
    gains = np.split(rays.sensitivity(setup), len(views))
    layers = {
        f"{view}: " * setup.is_angled: [
            tfm[frame],
            np.linalg.norm(maps[frame], axis=-1) * gain,
            seen,
        ]
        for (view, (maps, tfm, seen)), gain in zip(views.items(), gains, strict=True)
    }
    if len(layers) > 1:
        tfm, strength, seen = map(np.array, zip(*layers.values(), strict=True))
        layers["Merged: "] = [(each * seen).max(axis=0) for each in (tfm, strength, seen)]
    return layers


def _shade(axes: Axes, x: np.ndarray, z: np.ndarray, seen: np.ndarray) -> None:
    if not seen.all() and min(seen.shape) > 1:
        shading = axes.contourf(
            x, z, 1.0 * seen, [-1, 0.5], colors=[_UNSEEN["facecolor"]], hatches=[_UNSEEN["hatch"]]
        )
        shading.set(edgecolor=_UNSEEN["edgecolor"], linewidth=0)


def _beams(axes: Axes, setup: Setup) -> None:
    """The ray along the array's normal."""
    medium = setup.medium
    z = medium.water_path + np.array([0, medium.thickness or setup.grid.z[-1]])
    for view in setup.views:
        ray = 1e3 * beam.axis(setup, z, view), 1e3 * (z - medium.water_path)
        axes.plot(*ray, color="0.6", linewidth=0.5, linestyle=":")


def _legend_keys(listed: list[Flaw], wall: dict[str, float] | None) -> list[Artist]:
    kinds = [kind for kind in _MARKS if any(flaw.kind == kind for flaw in listed)]
    keys: list[Artist] = [
        Line2D([], [], **_MARKS[kind], label=kind.replace("_", " ")) for kind in kinds
    ]
    if wall:
        label = f"back wall at {wall['depth_mm']:.1f} mm, where it is seen"
        keys.append(Line2D([], [], **_WALL, label=label))
    return keys


def ends_of(flaw: Flaw) -> np.ndarray:
    """As x + 1j z. A loss that is a sloping face runs down from its shallowest point."""
    position = complex(flaw.x_mm, flaw.z_mm)
    if flaw.kind == "point":
        return np.array([position])
    span = flaw.length_mm * np.exp(1j * np.radians(flaw.angle_deg))
    if flaw.kind == "wall_loss" and flaw.angle_deg:
        return position + np.array([0, np.sign(flaw.angle_deg)]) * span
    return position + np.array([-0.5, 0.5]) * span


def _mark(axes: Axes, listed: list[Flaw]) -> None:
    for place, flaw in enumerate(listed):
        style, ends = _MARKS[flaw.kind], ends_of(flaw)
        axes.plot(ends.real, ends.imag, **style)
        if place < _MOST_NUMBERED:
            # Labels point away from the nearest neighbour, so that a close pair's do not collide.
            others = [other for other in listed if other is not flaw] or [flaw]
            nearest = min(others, key=lambda other: abs(ends_of(other).mean() - ends.mean()))
            side = -1 if nearest.x_mm > flaw.x_mm else 1
            end = ends[np.argmax(side * ends.real)]
            axes.annotate(
                str(flaw.flaw),
                (end.real, end.imag),
                (14 * side, 0),
                textcoords="offset points",
                color=style["color"],
                ha="center",
                va="center",
                size=9,
            )


def overview(setup: Setup, flaws: list[Flaw], report: dict[str, Any], maps: ScanMaps) -> Figure:
    """A scan from the side and from above, and its remaining thickness."""
    frames = np.array([record["frame"] for record in report["frames"]])
    top, reference = 1e3 * setup.medium.water_path, maps.loudest
    has_wall = np.isfinite(maps.thickness_mm).any()
    figure = Figure(figsize=(12, 8 + 3 * has_wall), dpi=120, layout="constrained")
    panels = figure.subplots(2 + has_wall, 1, sharex=True)
    views = [
        (maps.side, 1e3 * setup.grid.z - top, "depth_mm", "depth (mm)", "From the side"),
        (maps.plan, maps.x_mm, "x_mm", "x (mm)", "From above, without the wall"),
    ]
    for axes, (view, axis, column, label, name) in zip(panels, views, strict=False):
        steps = (1, np.ptp(axis) / max(len(axis) - 1, 1) or 1)
        shown = _show(axes, _decibels(view.T, reference), frames, axis, steps)
        axes.set(aspect="auto", ylabel=label, title=name)
        for flaw in flaws[:_MOST_MARKED]:
            style = {**_MARKS[flaw.kind], "linestyle": "-", "marker": "|", "markersize": 6}
            axes.plot([flaw.first_frame, flaw.last_frame], [getattr(flaw, column)] * 2, **style)
    figure.colorbar(shown, ax=panels[:2], label="TFM envelope, dB relative to its largest value")
    if has_wall:
        thickness = _show(panels[2], maps.thickness_mm.T, frames, maps.x_mm, steps)
        thickness.set(
            cmap="viridis", clim=(np.nanmin(maps.thickness_mm), np.nanmax(maps.thickness_mm))
        )
        panels[2].set(aspect="auto", ylabel="x (mm)", title="Remaining thickness")
        figure.colorbar(thickness, ax=panels[2], label="mm")
    panels[-1].set_xlabel("frame (grey: not inspected)")
    panels[-1].xaxis.get_major_locator().set_params(integer=True)
    if keys := _legend_keys(flaws, None):
        figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    _title(figure, report, len(flaws))
    return figure
