"""The probe, wedge, specimen and scan of an `.nde` file's Setup."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pydantic

from keras_bclista.errors import InputError
from keras_bclista.io import nde_weld
from keras_bclista.io.nde_weld import Node
from keras_bclista.physics.outline import Part, Weld
from keras_bclista.physics.record import explain

_MIN_COSINE_ACROSS = 0.99  # 8 degrees of skew stretch the drawing by 1 %


def by_id(parent: Node, kind: str, wanted: Any) -> Node:
    """Empty if there is none: all but the groups are optional."""
    return next((each for each in parent.get(kind, []) if each["id"] == wanted), {})


def _looks_around(setup: Node, specimen: Node, skew: float) -> bool | None:
    """Whether the array's plane cuts a pipe across its axis; None if aslant or not stated."""
    grid = (setup.get("dataMappings") or [{}])[0].get("discreteGrid", {})
    weld_angle = specimen.get("weldGeometry", {}).get("weldAngle")
    if setup.get("scenario") == "General Weld" and (weld_angle or 0) % 90:
        return None  # the scan follows a helix
    of_weld = {0: "Along", 90: "Around"}.get(weld_angle)
    scanned = grid.get("uCoordinateOrientation") or of_weld
    if scanned not in ("Along", "Around") or skew % 90:
        return None
    return bool((scanned == "Along") == (skew % 180 == 90))


class Array:
    """One probe on its wedge. Its elements are placed from the wedge's lowest, rearmost one."""

    def __init__(self, setup: Node, probe: Node) -> None:
        if "phasedArrayLinear" not in probe:
            raise InputError("its Setup does not describe the capture's probe as a linear array")
        self._probe, mounted = probe["phasedArrayLinear"], probe.get("wedgeAssociation", {})
        self._axis = self._probe["primaryAxis"]
        self._pitch = self._axis["elementLength"] + self._axis["elementGap"]
        self.num_elements = int(self._axis["elementQuantity"])
        self._reversed = mounted.get("orientation") == "Reverse"
        self._elements = {each["id"]: each for each in self._probe.get("elements", [])}

        wedge = by_id(setup, "wedges", mounted.get("wedgeId"))
        self._wedge = wedge.get("angleBeamWedge") or wedge.get("fluidColumn") or {}
        self._mount = by_id(self._wedge, "mountingLocations", mounted.get("mountingLocationId"))
        self._height = self._mount.get("tertiaryOffset") or self._wedge.get("nominalHeight", 0.0)
        self._angle = self._mount.get("wedgeAngle", 0.0)
        self._positioning = wedge.get("positioning", {})
        specimens = setup.get("specimens") or [{}]
        self._specimen = (
            by_id(setup, "specimens", self._positioning.get("specimenId")) or specimens[0]
        )
        shapes = (self._specimen.get(f"{shape}Geometry") for shape in ("plate", "pipe", "bar"))
        self._part: Node = next(filter(None, shapes), {})
        self._is_weld_scan = setup.get("scenario") == "General Weld"
        self._looks_around = _looks_around(
            setup, self._specimen, self._positioning.get("skewAngle", 90.0)
        )

    def place(self, element_id: int) -> int:
        index = int(self._elements.get(element_id, {}).get("primaryIndex", element_id))
        if not 0 <= index < self.num_elements and not self._is_matrix():
            raise InputError(f"element {element_id} is not among the probe's {self.num_elements}")
        index %= self.num_elements
        return self.num_elements - 1 - index if self._reversed else index

    def _is_matrix(self) -> bool:
        return bool(self._probe.get("secondaryAxis", {}).get("elementQuantity", 1) > 1)

    def settings(self) -> dict[str, Any]:
        material, frequency = self._part.get("material", {}), self._probe.get("centralFrequency")
        longitudinal, shear = (
            material.get(f"{mode}Wave", {}) for mode in ("longitudinal", "transversalVertical")
        )
        in_wedge = self._wedge.get("longitudinalVelocity") if self._height else None
        height, tilt = self._stance()
        sine = math.sin(math.radians(tilt))
        is_shear = in_wedge and sine * longitudinal.get("nominalVelocity", 0) > in_wedge
        loss = (shear if is_shear else longitudinal).get("attenuationCoefficient")  # dB/m/MHz
        dead = [
            self.place(key) + 1
            for key, each in self._elements.items()
            if each.get("enabled") is False
        ]
        return {
            "pitch_mm": 1e3 * self._pitch,
            # With no gap, the length is only the pitch again.
            "element_width_mm": 1e3 * self._axis["elementLength"]
            if self._axis["elementGap"]
            else None,
            "frequency_mhz": frequency and 1e-6 * frequency,
            "velocity": longitudinal.get("nominalVelocity") or None,
            "shear_velocity": shear.get("nominalVelocity") or None,
            "attenuation_db_per_mm": 1e-9 * loss * frequency if loss and frequency else None,
            "thickness_mm": 1e3 * self._part.get("thickness", 0) or None,
            "wedge_angle_deg": tilt or None,
            "first_element_height_mm": 1e3 * height or None,
            "couplant_velocity": in_wedge,
            "dead_elements": dead or None,
        }

    def obstacles(self) -> Iterator[str]:
        if self._is_matrix():
            yield "the probe is a 2-D array"
        for name in ("roof", "squint"):
            if angle := self._mount.get(f"{name}Angle"):
                yield f"the wedge has a {name} angle of {angle:g} degrees"

    def warnings(self) -> Iterator[str]:
        if self._reversed:
            yield "the probe is reversed on its wedge, so elements are numbered from its last one"
        if self._radius():
            yield (
                "the file does not say how the wedge's sole is curved, so it is taken to be fitted "
                "to the pipe about its middle"
            )
        elif (
            self._specimen.keys() & {"pipeGeometry", "barGeometry"}
            and self._looks_around is not False
        ):
            yield (
                "the part is round but is imaged as flat, which holds only along its axis; across "
                "it and from outside, give `outer_radius_mm`"
            )

    def _surface(self) -> str | None:
        """The name of the scanned one."""
        return by_id(self._part, "surfaces", self._positioning.get("surfaceId")).get("name")

    def _radius(self) -> float | None:
        """Of a pipe that is seen from outside, across its axis, through a wedge or water."""
        is_seen = self._looks_around and self._height and self._surface() != "Inside"
        return self._part.get("outerRadius") if is_seen else None

    def _over_crown(self) -> tuple[complex, complex]:
        """The first element and the array's centre, as y + 1j depth from the wedge's origin; on a
        pipe, from its axis. A fitted sole touches the flat one at its ends."""
        half = (self.num_elements - 1) / 2 * self._pitch
        first = complex(self._mount.get("primaryOffset", 0.0), -self._height)
        if radius := self._radius():
            reach = min(self._wedge.get("length", 0.0) / 2, radius)
            middle = -reach if reach else first.real + half * math.cos(math.radians(self._angle))
            first -= complex(middle, math.sqrt(radius**2 - reach**2))
        return first, first + half * np.exp(-1j * math.radians(self._angle))

    def _stance(self) -> tuple[float, float]:
        """The first element's height in m and the array's tilt in degrees, over the crown."""
        if not (radius := self._radius()):
            return self._height, self._angle
        first, centre = self._over_crown()
        turn = -1j * abs(centre) / centre
        return -(first * turn).imag - radius, self._angle - math.degrees(np.angle(turn))

    def drawing(self, placed: dict[str, Any]) -> tuple[Part | None, list[str]]:
        """The pipe and the weld, after `placement`; and why any of that is left out."""
        weld, thickness = self._specimen.get("weldGeometry"), self._part.get("thickness")
        radius, part, causes = self._radius(), None, []
        try:
            if radius:
                part = Part(thickness=thickness or None, outer_radius=radius)
            if weld and not (causes := list(self._against_drawing(weld, placed))):
                # The centre line is at v = 0, and on a pipe v is an arc.
                centre = -placed["positions"][0, 1] * placed["heading"][1]
                centre = radius * math.sin(centre / radius) if radius else centre
                drawn = Weld(centre=centre, **nde_weld.weld_fields(weld, self._part["thickness"]))
                part = Part(thickness=thickness, outer_radius=radius, weld=drawn)
        except pydantic.ValidationError as error:
            return part, [f"the file's drawing of the part was ignored: {explain(error)}"]
        if not causes:
            return part, []
        return part, [
            f"the file's weld is not drawn, because it {' and '.join(causes)}; its cap and root "
            "may be listed as flaws, unless you give `weld_centre_mm` and their sizes"
        ]

    def _against_drawing(self, weld: Node, placed: dict[str, Any]) -> Iterator[str]:
        yield from nde_weld.unlike_a_single_v(weld, self._surface())
        if not self._part.get("thickness"):
            yield "has no thickness"
        if not (self._is_weld_scan and "positions" in placed):
            yield "has no known place under the probe"
        elif abs(placed["heading"][1]) < _MIN_COSINE_ACROSS:
            yield "does not lie across the array's plane"

    def placement(self, scan: list[Node], shape: tuple[int, ...]) -> dict[str, Any]:
        """A capture's `positions` and `heading` in the part's (u, v, w), or `warnings`."""
        if any("lastCellRewrited" in axis or axis.get("unit", "Meter") != "Meter" for axis in scan):
            return {"warnings": ("the scan is against time or angle, so it has no positions",)}
        skew, tilt = np.radians([self._positioning.get("skewAngle", 90.0), self._angle])
        heading = np.array([np.cos(skew), np.sin(skew), 0]).round(15)
        half = (self.num_elements - 1) / 2 * self._pitch
        centre = heading * (self._mount.get("primaryOffset", 0.0) + half * np.cos(tilt))
        centre += [*(self._positioning.get(f"{name}CoordinateOffset", 0.0) for name in "uv"), 0]
        centre[2] = -self._height - half * np.sin(tilt)
        positions = np.tile(centre, (math.prod(shape), 1))
        for axis, index in zip(scan, np.indices(shape), strict=True):
            column = 1 if axis["axis"] == "VCoordinate" else 0
            positions[:, column] += axis.get("offset", 0.0) + axis["resolution"] * index.ravel()
        return {"positions": positions, "heading": tuple(heading.tolist())}
