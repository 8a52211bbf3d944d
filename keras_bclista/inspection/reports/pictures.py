"""The pictures that an inspector reads."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from keras_bclista.imaging.peaks import Peak
from keras_bclista.inspection.findings.indications import SPARSE, TFM_ONLY, Indication, near
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_SHOWN_DB = 40
_MOST_NUMBERED = 12
_COLOURS = "magma"
_MARKS: dict[str, dict[str, Any]] = {
    SPARSE: {"marker": "o", "markeredgecolor": "#00d8e8", "label": "indication"},
    TFM_ONLY: {
        "marker": "s",
        "markeredgecolor": "#5fd800",
        "label": "TFM only: not in the sparse image",
    },
}
_HOLLOW: dict[str, Any] = {"linestyle": "", "markerfacecolor": "none"}
_WALL: dict[str, Any] = {"color": "#4d9fff", "linestyle": "--", "linewidth": 1.2}
_BLIND: dict[str, Any] = {**_WALL, "linestyle": ":"}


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


def _title(figure: Figure, report: dict[str, Any], detail: str) -> None:
    name = Path(report["source"]).name.encode(errors="replace").decode()
    figure.suptitle(f"{name}: {detail}", parse_math=False)


def frame_picture(
    setup: Setup,
    indications: list[Indication],
    report: dict[str, Any],
    frame: int,
    tfm: np.ndarray,
    reflectivity: np.ndarray,
) -> Figure:
    """The TFM envelope beside the sparse image, with the list underneath."""
    grid, wall = setup.grid, report["frames"][frame]["wall"]
    listed = [indication for indication in indications if indication.frame == frame]
    strength = np.linalg.norm(reflectivity, axis=-1) * rays.sensitivity(setup)
    model = Path(report["settings"]["model"]["value"]).name
    images = {"TFM envelope": tfm, f"Sparse image ({model})": strength}
    indicated = near([Peak(1e-3 * row.x_mm, 1e-3 * row.z_mm, 0) for row in listed], setup)[..., 0]

    height = 5.5 * float(np.clip(grid.num_z * grid.z_step / (grid.num_x * grid.x_step), 0.3, 1.4))
    footer = _footer(listed, report)
    footer_height = 0.17 * max(text.count("\n") + 1 for text in footer)
    figure = Figure(figsize=(13, height + 1.7 + footer_height), dpi=120, layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[height + 1.3, footer_height + 0.1])
    upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    panels = upper.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        decibels = _decibels(image, image[indicated].max(initial=0) or tfm.max())
        shown = _show(
            axes, decibels, 1e3 * grid.x, 1e3 * grid.z, (1e3 * grid.x_step, 1e3 * grid.z_step)
        )
        axes.set_title(name, parse_math=False)
        axes.set_xlabel("x (mm)")
        if wall:
            depth = wall["depth_mm"] + np.tan(np.radians(wall["tilt_degrees"])) * 1e3 * grid.x
            axes.plot(1e3 * grid.x, depth, **_WALL)
            axes.plot(1e3 * grid.x, depth - wall["blind_zone_mm"], **_BLIND)
    panels[0].set_ylabel("depth z (mm)")
    _mark(panels, listed)
    scale = "brightest indication" if listed else "largest TFM value"
    upper.colorbar(shown, ax=panels, label=f"dB relative to the {scale}", shrink=0.9)

    if keys := _legend_keys(listed, wall, 1e3 * grid.z[-1]):
        upper.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    for left, text, colour in zip((0.05, 0.5), footer, ("black", "#a33000"), strict=True):
        lower.text(
            left, 1, text, va="top", family="monospace", size=8.5, color=colour, parse_math=False
        )
    where = f"frame {frame} of {report['num_frames']}, " * (report["num_frames"] > 1)
    _title(figure, report, f"{where}{len(listed)} indication{'s' * (len(listed) != 1)}")
    return figure


def _legend_keys(
    listed: list[Indication], wall: dict[str, float] | None, bottom_mm: float
) -> list[Line2D]:
    kinds = {row.found_by for row in listed}
    keys = [Line2D([], [], **_HOLLOW, **style) for kind, style in _MARKS.items() if kind in kinds]
    if wall:
        depth, blind = wall["depth_mm"], wall["blind_zone_mm"]
        outside = ", below this region" * bool(depth > bottom_mm)
        keys.append(Line2D([], [], **_WALL, label=f"back wall at {depth:.1f} mm{outside}"))
        if depth - blind < bottom_mm:
            keys.append(Line2D([], [], **_BLIND, label=f"its echo hides the last {blind:.1f} mm"))
    return keys


def _mark(panels: Any, listed: list[Indication]) -> None:
    for number, row in enumerate(listed, 1):
        style = _MARKS[row.found_by]
        for axes in panels if row.found_by == TFM_ONLY else panels[1:]:
            axes.plot(row.x_mm, row.z_mm, **_HOLLOW, **style, markersize=13, markeredgewidth=0.8)
        if number <= _MOST_NUMBERED:
            # Labels point away from the nearest neighbour, so that a close pair's do not collide.
            others = [other for other in listed if other is not row] or [row]
            nearest = min(
                others, key=lambda other: np.hypot(other.x_mm - row.x_mm, other.z_mm - row.z_mm)
            )
            side = -1 if nearest.x_mm > row.x_mm else 1
            panels[1].annotate(
                str(number),
                (row.x_mm, row.z_mm),
                (14 * side, 0),
                textcoords="offset points",
                color=style["markeredgecolor"],
                ha="center",
                va="center",
                size=9,
            )


def _footer(listed: list[Indication], report: dict[str, Any]) -> tuple[str, str]:
    rows = [" #    x mm    z mm      dB   -6 dB size mm"] if listed else ["No indication."]
    for number, row in enumerate(listed[:_MOST_NUMBERED], 1):
        size = f"{row.width_mm:5.1f} x {row.height_mm:3.1f}".replace("nan", "  ?")
        remark = "   TFM only" * (row.found_by == TFM_ONLY)
        rows.append(
            f"{number:2} {row.x_mm:z7.2f} {row.z_mm:7.2f} {row.amplitude_db:z7.1f}   {size}{remark}"
        )
    if len(listed) > _MOST_NUMBERED:
        rows.append(f"and {len(listed) - _MOST_NUMBERED} weaker ones in indications.csv")
    warnings = [textwrap.fill(f"Warning: {text}", 85) for text in report["warnings"]]
    return "\n".join(rows), "\n".join(warnings)


def overview(
    setup: Setup, indications: list[Indication], report: dict[str, Any], tfm: np.ndarray
) -> Figure:
    """A scan from the side and from above: the largest TFM value over x, and over z."""
    grid, frames = setup.grid, np.arange(len(tfm))
    depths = np.array(
        [(record.get("wall") or {}).get("depth_mm", np.nan) for record in report["frames"]]
    )
    side, top = [], []
    for image, depth in zip(tfm, depths, strict=True):
        side.append(image.max(axis=1))
        above_wall = ~(grid.z > 1e-3 * depth - 2 * setup.wavelength)
        top.append(image[above_wall].max(axis=0, initial=0))
    reference = indications[0].amplitude if indications else float(np.nanmax(side))

    figure = Figure(figsize=(12, 8), dpi=120, layout="constrained")
    panels = figure.subplots(2, 1, sharex=True)
    views = [
        (side, grid.z, grid.z_step, "z_mm", "depth z (mm)", "From the side"),
        (top, grid.x, grid.x_step, "x_mm", "x (mm)", "From above, without the wall"),
    ]
    for axes, (view, axis, step, column, label, name) in zip(panels, views, strict=True):
        shown = _show(
            axes, _decibels(np.transpose(view), reference), frames, 1e3 * axis, (1, 1e3 * step)
        )
        axes.set(aspect="auto", ylabel=label, title=name)
        for kind, style in _MARKS.items():
            rows = [row for row in indications if row.found_by == kind]
            axes.plot(
                [row.frame for row in rows],
                [getattr(row, column) for row in rows],
                **_HOLLOW,
                **style,
                markersize=5,
            )
    panels[0].plot(frames, depths, **_WALL, label="back wall")
    panels[1].set_xlabel("frame (grey: not inspected)")
    panels[1].xaxis.get_major_locator().set_params(integer=True)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.colorbar(shown, ax=panels, label="TFM envelope, dB relative to the strongest indication")
    _title(figure, report, f"{len(tfm)} frames, {len(indications)} indications")
    return figure
