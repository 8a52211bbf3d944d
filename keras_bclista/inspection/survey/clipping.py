"""Whether the digitiser saturated where it matters."""

import numpy as np
from scipy import ndimage

from keras_bclista.imaging.direct import groups
from keras_bclista.imaging.echoes import RINGING_PERIODS
from keras_bclista.inspection.survey.faults import clipped_samples
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.physics import rays
from keras_bclista.physics.wall import mirror_echo

_MUTED_BELOW = 0.9


class ClippingCheck:
    """Counts the A-scans that are clipped in the region. Direct waves and the wall often are."""

    def __init__(self, survey: Survey) -> None:
        setup, rate = survey.setup, survey.setup.sampling.rate
        (firings, receivers), grid = setup.distinct_pairs, setup.grid
        x = np.append(np.arange(grid.x[0], grid.x[-1], setup.wavelength), grid.x[-1])
        routes = (rays.route(setup, x, grid.z[[0, -1], None], view) for view in setup.views)
        edges = np.concatenate([route.echoes(firings, receivers)[0] for route in routes])
        start, stop = edges.min(axis=(0, 1)), edges.max(axis=(0, 1))
        if wall := survey.search.wall:
            echo = mirror_echo(setup, firings, receivers, wall)[0]
            lead = 1.5 * setup.pulse.gabor().half_duration(0.01)
            stop = np.minimum(stop, echo - lead)
        # Some A-scans ring for longer than the typical one, and at other spacings.
        reach = (
            setup.probe.num_elements // 4 + 1,
            round(RINGING_PERIODS * rate / setup.pulse.frequency),
        )
        direct = ndimage.maximum_filter(survey.muting < _MUTED_BELOW, reach)
        times = np.arange(setup.sampling.num_samples) / rate
        self._matters = (times >= start[:, None]) & (times <= stop[:, None])
        self._matters &= ~direct[groups(setup)[receivers, firings]]

    def __call__(self, traces: np.ndarray) -> int:
        """From (pair, time) traces, in which only a pair that clips both ways is on the rail."""
        rails = (traces == traces.max()) | (traces == traces.min())
        if not np.any(rails & self._matters):
            return 0
        return int(np.any(clipped_samples(traces.T).T & self._matters, axis=1).sum())
