"""Levels against a side-drilled hole, corrected for distance and angle by the forward model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import ndimage

from keras_bclista.errors import InputError
from keras_bclista.inspection.report.result import Result
from keras_bclista.inspection.scan.rows import Flaw
from keras_bclista.inspection.survey.calibration import MAX_PITCH_RATIO
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_MAX_FREQUENCY_RATIO = 1.3  # attenuation shifts one probe's echoes by less


@dataclass(frozen=True)
class ReferenceHole:
    """The strongest flaw in the `result` of a reference capture."""

    result: Result

    @classmethod
    def of(cls, result: Any) -> Self:
        if not isinstance(result, Result):
            kind = type(result).__name__
            raise InputError(f"`reference` must come from read_capture, not be a {kind}")
        if not result.flaws:
            raise InputError(
                f"the `reference` {result.report['source']} shows no reflector; give a capture "
                "with a side-drilled hole in the beam"
            )
        return cls(result)

    def doubts(self, setup: Setup) -> Iterator[str]:
        """Why levels against it may be wrong. Raises if another probe made it."""
        own, report = self.result.setup, self.result.report
        for name, ours, theirs, max_ratio in [
            ("number of elements", setup.probe.num_elements, own.probe.num_elements, 1),
            ("pitch (mm)", 1e3 * setup.probe.pitch, 1e3 * own.probe.pitch, MAX_PITCH_RATIO),
            ("MHz", 1e-6 * setup.pulse.frequency, 1e-6 * own.pulse.frequency, _MAX_FREQUENCY_RATIO),
        ]:
            if max(ours / theirs, theirs / ours) > max_ratio:
                raise InputError(
                    f"the `reference` was made with another probe: its {name} is {theirs:.3g}, "
                    f"and the capture's {ours:.3g}"
                )
        if report["verdict"]:
            yield f"the reference's own result is inconclusive: {report['verdict']}"
        if (kind := self.result.flaws[0].kind) != "point":
            yield f"the reference's strongest reflector is no hole, but {kind.replace('_', ' ')}"
        if any(record.get("num_clipped_traces") for record in report["frames"]):
            yield "the reference's echoes are clipped, so levels against it read high"
        if (own.is_angled, own.views[0]) != (setup.is_angled, setup.views[0]):
            yield "the reference was made with another wedge or wave mode, so levels may be off"

    def applied_to(self, result: Result) -> Result:
        hole, report = self.result.flaws[0], self.result.report
        unit = _reflectivities(self.result)[0]
        described = {
            "file": Path(report["source"]).name,
            "sha256": report["sha256"],
            "depth_mm": round(hole.depth_mm, 2),
            "reflectivity": unit,
        }
        flaws = [
            replace(flaw, reference_db=20 * math.log10(reflectivity / unit))
            for flaw, reflectivity in zip(result.flaws, _reflectivities(result), strict=True)
        ]
        return replace(result, flaws=flaws, report={**result.report, "reference": described})


def _reflectivities(result: Result) -> list[float]:
    """Each flaw's amplitude, over that of a unit reflector where its strongest echo lies."""
    setup, grid, report = result.setup, result.setup.grid, result.report
    sensitivity = np.log(rays.sensitivity(setup)).reshape(setup.views_shape)
    strongest = {row.flaw: row for row in reversed(result.indications)}
    along = {record["frame"]: record.get("along_mm", 0) for record in report["frames"]}

    def of(flaw: Flaw) -> float:
        x, z = flaw.x_mm - along[flaw.strongest_frame], flaw.z_mm
        view = flaw.views.split()[0]
        if row := strongest.get(flaw.flaw):  # the second of a close pair has none
            x, z, view = row.x_mm, row.z_mm, row.view
        pixel = [(1e-3 * z - grid.z_start) / grid.z_step], [(1e-3 * x - grid.x_start) / grid.x_step]
        of_view = sensitivity[setup.views.index(view)]
        gain = math.exp(ndimage.map_coordinates(of_view, pixel, order=1, mode="nearest")[0])
        return float(report["strongest_flaw_amplitude"] * 10 ** (flaw.amplitude_db / 20) / gain)

    return list(map(of, result.flaws))
