"""Whether the digitiser saturated where it matters."""

import numpy as np
from scipy import ndimage

from keras_bclista.inspection.survey.faults import clipped_samples
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.physics import rays
from keras_bclista.physics.wall import mirror_echo

_MOST_DAMPING = 0.9
_RINGING_PERIODS = 8


class ClippingCheck:
    """Counts the A-scans that are clipped in the region. Direct waves and the wall often are."""

    def __init__(self, survey: Survey) -> None:
        setup, rate = survey.setup, survey.setup.sampling.rate
        first, second = np.indices(setup.pair_mask.shape)
        corners = setup.grid.x[[0, -1], None] - setup.probe.element_x
        above = setup.probe.element_x.clip(*setup.grid.x[[0, -1]]) - setup.probe.element_x
        earliest = rays.one_way(setup, above, setup.grid.z[0])[0]
        latest = rays.one_way(setup, corners, setup.grid.z[-1])[0]
        start = earliest[first] + earliest[second] + rays.time_offset(setup)
        stop = np.max(latest[:, first] + latest[:, second], axis=0) + rays.time_offset(setup)
        if wall := survey.search.wall:
            echo = mirror_echo(setup, first.ravel(), second.ravel(), wall.depth, wall.slope)[0]
            lead = 1.5 * setup.pulse.gabor().half_duration(0.01)
            stop = np.minimum(stop, echo.reshape(stop.shape) - lead)
        # Some A-scans ring for longer than the typical one, and at other spacings.
        reach = (
            setup.probe.num_elements // 4 + 1,
            round(_RINGING_PERIODS * rate / setup.pulse.frequency),
        )
        direct = ndimage.maximum_filter(survey.damping < _MOST_DAMPING, reach)
        times = np.arange(setup.sampling.num_samples)[:, None, None] / rate
        self._matters = (times >= start) & (times <= stop) & setup.pair_mask
        self._matters &= ~direct.T[:, np.abs(first - second)]
        self._matters = np.ascontiguousarray(self._matters[:, np.triu(setup.pair_mask)].T)

    def __call__(self, traces: np.ndarray) -> int:
        """From (pair, time) traces, in which only a pair that clips both ways is on the rail."""
        rails = (traces == traces.max()) | (traces == traces.min())
        if not np.any(rails & self._matters):
            return 0
        return int(np.any(clipped_samples(traces.T).T & self._matters, axis=1).sum())
