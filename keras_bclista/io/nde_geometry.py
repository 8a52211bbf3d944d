"""The probe, wedge, specimen and scan of an `.nde` file's Setup."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from keras_bclista.errors import InputError

Node = dict[str, Any]


def by_id(parent: Node, kind: str, wanted: Any) -> Node:
    """Empty if there is none: all but the groups are optional."""
    return next((each for each in parent.get(kind, []) if each["id"] == wanted), {})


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
        sine = math.sin(math.radians(self._angle))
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
            "wedge_angle_deg": self._angle or None,
            "first_element_height_mm": 1e3 * self._height or None,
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
        if self._specimen.keys() & {"pipeGeometry", "barGeometry"}:
            yield "the part is round but is imaged as flat, which holds only along its axis"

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
