"""The echoes of all of an angled beam's views, merged into one list of reflectors."""

from collections.abc import Mapping

import numpy as np

from keras_bclista.inspection.findings import corners, lines
from keras_bclista.inspection.findings.detours import Detours
from keras_bclista.inspection.findings.frame import Echo, Feature, Frame
from keras_bclista.inspection.findings.tips import with_tips

_SAME_PLACE_WAVELENGTHS = 1.5  # each view sees its own side of a pore
# A shear wave creeps round a pore with little loss: (wavelengths away, least dB weaker).
_HALO = ([0, 3, 5, 7], [6, 6, 15, 25])
# In the flaw's own view those echoes lie along the beam. Further aside are only its far lobes.
_BEAM_SPOTS, _FAR_LOBES_DB = 2, 30


def merged_features(
    frames: Mapping[str, Frame], detours: Detours, taken: set[Echo]
) -> list[Feature]:
    """Stronger echoes get to explain weaker ones. Those that are `taken` are explained already."""
    echoes = sorted(
        (echo for each in frames.values() for echo in each.echoes), key=lambda e: -e.amplitude
    )
    features: list[Feature] = []
    for index, seed in enumerate(echoes):
        if seed in taken:
            continue
        frame = frames[seed.view]
        sight = Sight(frame, seed)
        owner = next((flaw for flaw in features if sight.is_beside(flaw)), None)
        if owner := owner or detours.source(seed, features):
            owner.echoes.append(seed)
            continue
        others = [
            echo for echo in echoes[index + 1 :] if echo.view == seed.view and echo not in taken
        ]
        shape = (
            corners.crack_from_surface(frames, seed) or lines.features_at(frame, seed, others)[0]
        )
        features = with_tips(frame, features, shape)
        taken = taken | {*features[-1].echoes}
    return features


class Sight:
    """Where an echo lies from a flaw, along and across its own view's beam."""

    def __init__(self, frame: Frame, echo: Echo) -> None:
        self._echo, self._wavelength = echo, frame.setup.wavelength
        self._beam = frame.beam(echo.position)
        self._spot = frame.spot(echo.position) / self._wavelength

    def _offset(self, flaw: Feature) -> complex:
        position = self._echo.position
        return complex((position - flaw.nearest_to(position)) / self._beam / self._wavelength)

    def is_on(self, flaw: Feature) -> bool:
        offset, reach = self._offset(flaw), _SAME_PLACE_WAVELENGTHS
        return abs(offset.real) < reach and abs(offset.imag) < max(reach, 0.6 * self._spot)

    def is_beside(self, flaw: Feature) -> bool:
        """Whether it is the same flaw in another view, or one of its late echoes or lobes."""
        is_own_view = self._echo.view == flaw.echoes[0].view
        if not is_own_view and self.is_on(flaw):
            return True
        offset, weaker_db = self._offset(flaw), 20 * np.log10(flaw.amplitude / self._echo.amplitude)
        if (
            is_own_view
            and abs(offset.imag) > _BEAM_SPOTS * self._spot
            and weaker_db < _FAR_LOBES_DB
        ):
            return False
        away = np.hypot(offset.real, offset.imag / max(1, self._spot / 2))
        in_front = offset.real < -_SAME_PLACE_WAVELENGTHS
        return bool(not in_front and weaker_db > np.interp(away, *_HALO, right=np.inf))


def views_of(frames: Mapping[str, Frame], flaw: Feature) -> list[str]:
    """Those that show the flaw where it is."""
    return [
        view
        for view, frame in frames.items()
        if any(Sight(frame, echo).is_on(flaw) for echo in flaw.echoes if echo.view == view)
    ]
