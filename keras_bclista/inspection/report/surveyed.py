"""The part of a report from which its `Inspector` can be built again."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from keras_bclista.inspection.frame.surveyed import Checks, WallSearch
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.physics.wall import Wall


def to_report(survey: Survey) -> dict[str, Any]:
    """The muting is mostly ones, and as plain numbers would be far the largest part."""
    packed = zlib.compress(survey.muting.astype("<f2").tobytes())
    return {
        "wall_search": survey.search.model_dump(mode="json"),
        "checks": survey.checks.model_dump(mode="json"),
        "damping_float16_zlib_base64": base64.b64encode(packed).decode(),
    }


def surveyed(report: Mapping[str, Any]) -> tuple[WallSearch, np.ndarray | None, Checks]:
    """An older report holds only the wall's depth."""
    if "survey" not in report:
        depth = report.get("wall_depth_mm")
        return WallSearch(wall=Wall(depth=1e-3 * depth) if depth else None), None, Checks()
    packed = base64.b64decode(report["survey"]["damping_float16_zlib_base64"])
    muting = np.frombuffer(zlib.decompress(packed), "<f2").astype(np.float32)
    search = WallSearch.model_validate(report["survey"]["wall_search"])
    checks = Checks.model_validate(report["survey"].get("checks", {}))
    return search, muting.reshape(-1, report["setup"]["sampling"]["num_samples"]), checks
