"""The flags that describe a part."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_bclista.errors import InputError

if TYPE_CHECKING:
    from keras_bclista.physics.outline import Part

_WELD = ("bevel_deg", "root_gap_mm", "cap_mm", "root_bead_mm")
NAMES = ("outer_radius_mm", "sides_mm", "outline", "weld_centre_mm", *_WELD)


def add_arguments(parser: argparse.ArgumentParser, title: str) -> None:
    group = parser.add_argument_group(title)
    pair: dict[str, Any] = {"type": float, "nargs": 2}
    group.add_argument("--outer-radius-mm", type=float, metavar="R", help="a pipe, across its axis")
    group.add_argument(
        "--sides-mm", **pair, metavar=("LEFT", "RIGHT"), help="a block's sides, as x"
    )
    group.add_argument(
        "--outline",
        type=Path,
        metavar="FILE",
        help="a table of x and depth, in mm unless its headings say otherwise: "
        "the top surface if x only rises or falls, or else all corners",
    )
    group.add_argument(
        "--weld-centre-mm", type=float, metavar="X", help="a butt weld's centre line"
    )
    group.add_argument(
        "--bevel-deg", type=float, metavar="A", help="one side's, from upright (default: 30)"
    )
    group.add_argument("--root-gap-mm", type=float, metavar="G", help="default: 2")
    group.add_argument("--cap-mm", **pair, metavar=("WIDTH", "HEIGHT"), help="default: flush")
    group.add_argument("--root-bead-mm", **pair, metavar=("WIDTH", "HEIGHT"), help="default: flush")


def described(
    arguments: argparse.Namespace, thickness_mm: float | None, drawing: "Part | None" = None
) -> "Part":
    """What the flags leave out comes from the `drawing`."""
    import pydantic

    from keras_bclista.io.outline_table import read_outline
    from keras_bclista.physics.outline import Part
    from keras_bclista.physics.record import explain

    def metres(value: Any) -> Any:
        return (
            [metres(each) for each in value] if isinstance(value, list) else value and 1e-3 * value
        )

    drawn = drawing.model_dump() if drawing else {}
    if (
        arguments.weld_centre_mm is None
        and not drawn.get("weld")
        and any(getattr(arguments, n) is not None for n in _WELD)
    ):
        raise InputError("a weld needs its place; give `weld_centre_mm`")
    weld = {
        "centre": metres(arguments.weld_centre_mm),
        "bevel": arguments.bevel_deg and math.radians(arguments.bevel_deg),
        "root_gap": metres(arguments.root_gap_mm),
        **dict(zip(("cap_width", "cap_height"), metres(arguments.cap_mm) or (), strict=False)),
        **dict(
            zip(("bead_width", "bead_height"), metres(arguments.root_bead_mm) or (), strict=False)
        ),
    }
    fields = {
        "thickness": metres(thickness_mm),
        "outer_radius": metres(arguments.outer_radius_mm),
        "sides": metres(arguments.sides_mm),
        "weld": (drawn.get("weld") or {})
        | {name: value for name, value in weld.items() if value is not None}
        or None,
        "outline": metres(read_outline(arguments.outline)) if arguments.outline else (),
    }
    try:
        return Part.model_validate(
            drawn | {name: value for name, value in fields.items() if value not in (None, ())}
        )
    except pydantic.ValidationError as error:
        raise InputError(f"no such part can exist: {explain(error)}") from None
