"""The weld of an `.nde` file's specimen, if our drawing of a single V can show it as stated."""

import math
from collections.abc import Iterator
from typing import Any

Node = dict[str, Any]


def unlike_a_single_v(weld: Node, surface: str | None) -> Iterator[str]:
    """`surface` is the name of the scanned one."""
    if surface in ("Bottom", "Inside"):
        yield "is scanned from its root's side"
    if weld.get("bevelShape", "V") != "V":
        yield f"has a {weld['bevelShape']} bevel"
    if weld.get("symmetry", "Symmetric") != "Symmetric":
        yield "is bevelled on one side only"
    root = weld.get("root", {})
    if root.get("height") and root.get("angle"):
        yield "is a double V"
    if len({each.get("angle", 0) for each in _passes(weld)}) > 1:
        yield "has a bevel of several angles"


def weld_fields(weld: Node, thickness: float) -> dict[str, float]:
    """Those of a `Weld`, but for its centre."""
    bevel = math.radians(next((each.get("angle", 0) for each in _passes(weld)), 0))
    land = sum(weld.get(key, {}).get("height", 0) for key in ("root", "land"))
    fields = {"bevel": bevel, "root_gap": 2 * abs(weld.get("offset", 0)), "land": land}
    for name, key, bevelled in [("cap", "upperCap", thickness - land), ("bead", "lowerCap", 0)]:
        height = weld.get(key, {}).get("height", 0)
        opening = fields["root_gap"] + 2 * bevelled * math.tan(bevel)
        fields[f"{name}_width"] = weld.get(key, {}).get("width") or max(opening, 2 * height)
        fields[f"{name}_height"] = height
    return fields


def _passes(weld: Node) -> list[Node]:
    stated = [weld.get("hotPass", {}), *weld.get("fills", [])]
    return [each for each in stated if each.get("height")]
