"""What each candidate of a frame is, given the frame's true flaws. Positions are x + 1j z, in m."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_bclista.imaging.peaks import MIN_SIGNIFICANCE
from keras_bclista.models.detector import CLASSES, IGNORED, KINDS

_WITHIN_WAVELENGTHS = 0.5  # of a flaw, as in the scores; its strongest echo may be twice as far
_MIN_CHANGE = 0.4  # of the image, against the sound frame's, for a flaw to be its cause
_MAX_CANDIDATES = 64  # of an example; the others are faint, and their pairs cost time


class TrueFlaw(NamedTuple):
    kind: str  # one of KINDS
    outline: np.ndarray


def example(
    seen: dict[str, Any],
    sound: dict[str, Any],
    flaws: list[TrueFlaw],
    wavelength: float,
    from_outline: Callable[[np.ndarray], np.ndarray],
) -> dict[str, np.ndarray]:
    """From the `Inspector.features` of a frame and of its `sound` twin.

    `from_outline` gives how far places lie inside the part, and `wavelength` is the longest.
    """
    count = min(int(seen["is_used"].sum()), _MAX_CANDIDATES)
    places = (seen["x"] + 1j * seen["z"])[:count]
    features = {name: values[:count] for name, values in seen["features"].items()}
    here, without = (each["image"].reshape(-1, 2)[seen["pixel"][:count]] for each in (seen, sound))
    is_caused = np.hypot(*(here - without).T) > _MIN_CHANGE * np.hypot(*here.T)

    distance = np.full((len(flaws) + 1, count), np.inf)
    for row, flaw in zip(distance, flaws, strict=False):
        row[:] = np.abs(places - flaw.outline[:, None]).min(axis=0) / wavelength
        if is_caused.any() and not np.any(is_caused & (row < _WITHIN_WAVELENGTHS)):
            row[np.argmax(seen["amplitude"][:count] * is_caused * (row < 1))] /= 2
    is_flaw = is_caused & (distance.min(axis=0) < _WITHIN_WAVELENGTHS)
    owner = np.where(is_flaw, distance.argmin(axis=0), IGNORED)

    is_geometry = ~is_caused & (from_outline(places) < wavelength)
    is_clear = is_caused | (10 ** features["significance"] > MIN_SIGNIFICANCE)
    classes = np.select(
        [is_flaw, is_geometry, is_clear],
        [CLASSES.index(name) for name in ("flaw", "geometry", "artefact")],
        CLASSES.index("noise"),
    )
    kinds = np.array([KINDS.index(flaw.kind) for flaw in flaws] + [IGNORED])[owner]
    pairs = {name: values[:count, :count] for name, values in seen["pair_features"].items()}
    return {
        **{f"own/{name}": values for name, values in features.items()},
        **{f"pair/{name}": values.astype(np.float16) for name, values in pairs.items()},
        **{"class": classes, "kind": kinds, "owner": owner, "place": places},
        "amplitude": seen["amplitude"][:count],
    }
