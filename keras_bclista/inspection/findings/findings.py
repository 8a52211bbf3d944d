"""Each frame's flaws and indications as rows, and then those of the whole capture."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from keras_bclista.imaging.peaks import Peak, size_at_half_height
from keras_bclista.inspection.findings.detours import Detours
from keras_bclista.inspection.findings.features import find_features
from keras_bclista.inspection.findings.frame import Echo, Feature, Frame
from keras_bclista.inspection.findings.geometry import is_geometry
from keras_bclista.inspection.findings.profile import thinning, wall_profile
from keras_bclista.inspection.findings.rows import SPARSE, TFM_ONLY, Flaw, Indication
from keras_bclista.inspection.findings.views import merged_features, views_of
from keras_bclista.inspection.inspector.table import HeldBack
from keras_bclista.physics.outline import Part
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import Wall, thickness_above


@dataclass(frozen=True)
class FlawFinding:
    """A flaw and its evidence, before the capture's flaws are ranked and numbered."""

    flaw: Flaw
    amplitude: float
    indications: list[Indication]


@dataclass(frozen=True)
class Findings:
    """`wall_mm` is the metal above the wall at each x of the grid, or NaN."""

    flaws: list[FlawFinding]
    held_back: list[Indication]
    wall_mm: np.ndarray
    geometry: list[Indication]


def frame_findings(
    frames: Mapping[str, Frame],
    index: int,
    probe: np.ndarray,
    brightness: np.ndarray,
    usual: Wall | None,
    detours: Detours | None,
    part: Part | None,
) -> Findings:
    """`usual` is the surveyed wall, and `brightness` its `wall_brightness`. An angled beam, and
    only that, has `detours`."""
    first = frames.get(DIRECT_VIEW) or next(iter(frames.values()))
    if not detours:
        features, surface = find_features(first, brightness)
    else:
        surface, losses = wall_profile(first, brightness)
        features = [loss.feature for loss in losses]
        surface = np.fmin.reduce([surface, *(loss.surface for loss in losses)])
        features += merged_features(
            frames, detours, {echo for loss in features for echo in loss.echoes}
        )
    thinned = thinning(first, usual, surface)
    features += [thinned] if thinned else []

    def rows(echoes: Iterable[Echo]) -> list[Indication]:
        return [_indication(frames[echo.view], echo, index, probe) for echo in echoes]

    def view_of(feature: Feature) -> Frame:
        return frames[feature.echoes[0].view] if feature.echoes else first

    strongest = max((feature.amplitude for feature in features), default=0)
    geometry = [
        each for each in features if is_geometry(view_of(each), part or Part(), each, strongest)
    ]
    features = [each for each in features if each not in geometry]
    of_flaws = {echo for feature in features for echo in feature.echoes}
    of_outline = dict.fromkeys(
        echo
        for each in geometry
        for echo in each.echoes
        if not (echo.held_back or echo in of_flaws)
    )

    def finding(feature: Feature) -> FlawFinding:
        own = view_of(feature)
        views = (views_of(frames, feature) if detours else []) or own.setup.views
        flaw = _flaw(own, feature, index, usual if thinned else first.wall, views)
        listed = rows(echo for echo in feature.echoes if not echo.held_back)
        return FlawFinding(flaw, feature.amplitude, listed)

    return Findings(
        flaws=[finding(feature) for feature in features],
        held_back=rows(echo for frame in frames.values() for echo in frame.held_back),
        wall_mm=1e3 * thickness_above(first.setup, surface),
        geometry=rows(echo._replace(held_back=HeldBack.GEOMETRY) for echo in of_outline),
    )


def ranked(
    found: list[FlawFinding], held_back: list[Indication]
) -> tuple[list[Flaw], list[Indication]]:
    """Flaws numbered from 1 and indications, each strongest first; then the rows held back."""
    found = sorted(found, key=lambda finding: -finding.amplitude)
    flaws = [
        replace(finding.flaw, flaw=number, amplitude_db=_db(finding.amplitude, found[0].amplitude))
        for number, finding in enumerate(found, 1)
    ]
    listed = [
        replace(row, flaw=number)
        for number, finding in enumerate(found, 1)
        for row in finding.indications
    ]
    rows = sorted(listed + held_back, key=lambda row: (bool(row.held_back), -row.amplitude))
    return flaws, [replace(row, amplitude_db=_db(row.amplitude, rows[0].amplitude)) for row in rows]


def _db(amplitude: float, reference: float) -> float:
    return 20 * math.log10(amplitude / reference)


def _size_mm(frame: Frame, position: complex) -> tuple[float, float]:
    width, height = size_at_half_height(
        frame.tfm, frame.setup, Peak(position.real, position.imag, 0)
    )
    return 1e3 * width, 1e3 * height


def _indication(frame: Frame, echo: Echo, index: int, probe: np.ndarray) -> Indication:
    width, height = (math.nan, math.nan) if echo.held_back else _size_mm(frame, echo.position)
    x, y, z = (1e3 * probe).tolist()
    return Indication(
        frame=index,
        x_mm=1e3 * echo.position.real,
        z_mm=1e3 * echo.position.imag,
        amplitude_db=0.0,
        amplitude=echo.amplitude,
        width_mm=width,
        height_mm=height,
        found_by=TFM_ONLY if echo.tfm_only else SPARSE,
        probe_x_mm=x,
        probe_y_mm=y,
        probe_z_mm=z,
        view=echo.view,
        significance=echo.significance,
        held_back=echo.held_back.name.lower() if echo.held_back else "",
    )


def _flaw(
    frame: Frame, feature: Feature, index: int, wall: Wall | None, views: Sequence[str]
) -> Flaw:
    position, span = complex(feature.position), 1e3 * complex(feature.end - feature.start)
    length, height, angle = abs(span), abs(span.imag), feature.angle
    if feature.kind == "point":
        # Beside a brighter echo the image never falls to half, so the probe's own spot stands in.
        spot = (
            1e3 * frame.spot(position),
            500 * frame.setup.wavelength / frame.setup.pulse.bandwidth,
        )
        measured = np.array(_size_mm(frame, position))
        length, height = np.where(measured < 1.6 * np.array(spot), measured, spot).tolist()
        angle = math.nan
    elif feature.kind == "wall_loss" and wall:
        height = 1e3 * float(wall.depth_at(position.real) - position.imag)
    return Flaw(
        flaw=0,
        kind=feature.kind,
        x_mm=1e3 * position.real,
        z_mm=1e3 * position.imag,
        depth_mm=1e3 * (position.imag - frame.top(position.real)),
        length_mm=length,
        height_mm=height,
        angle_deg=angle,
        amplitude_db=0.0,
        views=" ".join(views),
        first_frame=index,
        last_frame=index,
        strongest_frame=index,
    )
