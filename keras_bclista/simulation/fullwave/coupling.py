"""How the elements load the part's surface, and by reciprocity hear it.

Water and wedges are not meshed, since their short waves would need cells several times smaller.
Each element's wave is carried to the surface in closed form, as in a fluid, and the surface's own
echo is added by Kirchhoff's integral. So there are no multiples within the couplant.
"""

import math

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.physics import rays
from keras_bclista.physics.outline import Part
from keras_bclista.physics.parts import ELEMENT_FILL
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.fullwave.mesh import Mesh

_FADE_WAVELENGTHS = 3  # in the couplant; a load that ended sharply would be an echo of its own
_WIDEST_RAY = math.radians(33)  # off the array's normal; from water nothing enters a metal beyond
_WIDEST_RAY_OF_A_WEDGE = math.radians(56)  # off the surface's normal, for the same reason
_MAX_GAP_WAVELENGTHS = 0.1  # that a film of couplant bridges


def default_footprint(setup: Setup, part: Part) -> tuple[float, float]:
    """The x range in which sound enters the part. A wedge ends where a weld's cap begins."""
    probe, medium = setup.probe, setup.medium
    if not medium.water_path:
        half = probe.pitch / 2
        return probe.element_x[0] - half, probe.element_x[-1] + half
    x, height = probe.element_x[[0, -1]], medium.water_path - probe.element_z[[0, -1]]
    angles = probe.tilt + np.array([[-_WIDEST_RAY], [_WIDEST_RAY]])
    # The surface's own echo comes from right under the elements.
    angles = np.append(angles.clip(-_WIDEST_RAY_OF_A_WEDGE, _WIDEST_RAY_OF_A_WEDGE), [[0]], axis=0)
    reached = x + height * np.tan(angles)
    left, right = reached.min() - _fade(setup), reached.max() + _fade(setup)
    if probe.tilt and (weld := part.weld) and weld.cap_height:
        near_toe = weld.centre - math.copysign(weld.cap_width / 2, weld.centre)
        left, right = (left, min(right, near_toe)) if near_toe > 0 else (max(left, near_toe), right)
    return left, right


def require_contact(setup: Setup, part: Part) -> None:
    depths = setup.medium.water_path + part.top(setup.probe.element_x) - setup.probe.element_z
    if setup.medium.water_path:
        if np.any(depths <= 0) or np.isnan(depths).all():
            raise InputError("the array lies in or beside the part; check its height and the part")
    elif not np.all(np.abs(depths) < _MAX_GAP_WAVELENGTHS * setup.wavelength):
        raise InputError(
            "the part's surface is curved, or ends, under a probe in contact; give `water_path_mm`"
        )


def _fade(setup: Setup) -> float:
    return _FADE_WAVELENGTHS * setup.medium.couplant_velocity / setup.pulse.frequency


class Coupling:
    """`delays` are (port, element), in s."""

    def __init__(self, setup: Setup, mesh: Mesh, footprint: tuple[float, float]) -> None:
        probe, medium, ports = setup.probe, setup.medium, mesh.ports
        self._setup, self._ports = setup, ports
        self.width = probe.element_width or ELEMENT_FILL * probe.pitch
        ray = ports.point[:, None] - probe.element_x - 1j * (probe.element_z - medium.water_path)
        if not medium.water_path:
            ends = (
                np.clip(ray.real + side * mesh.cell / 2, -self.width / 2, self.width / 2)
                for side in (1, -1)
            )
            self._gain, self.delays = np.subtract(*ends) / mesh.cell, np.zeros(ray.shape)
        else:
            direction = ray / np.abs(ray)
            self.delays = np.abs(ray) / medium.couplant_velocity
            self._along_face = (direction * np.exp(1j * probe.tilt)).real.astype(np.float32)
            self._incidence = (direction * ports.normal[:, None].conj()).real.clip(0)
            to_end = np.minimum(ports.point.real - footprint[0], footprint[1] - ports.point.real)
            fade = np.sin(np.pi / 2 * np.clip(to_end / _fade(setup), 0, 1))[:, None] ** 2
            # The pressure doubles on a surface that is much harder than the couplant.
            self._gain = 2 * self.width * fade * (self._incidence > 0) / np.sqrt(self.delays)
            self._gain /= medium.couplant_velocity
        self._gain = (self._gain * setup.alive).astype(np.float32)

    def loads(self, frequencies: np.ndarray) -> np.ndarray:
        """(frequency, port, element): the pressure on a rigid surface, less the least delay."""
        if not self._setup.medium.water_path:
            return np.broadcast_to(self._gain + 0j, (len(frequencies), *self._gain.shape))
        frequency = frequencies[:, None, None].astype(np.float32)
        widths = frequency * np.float32(self.width / self._setup.medium.couplant_velocity)
        lag = (self.delays - self.delays.min()).astype(np.float32)
        spread = np.sqrt(frequency) * self._gain * np.sinc(widths * self._along_face)
        return np.asarray(spread * rays.turned(np.pi / 4 - 2 * np.pi * frequency * lag))

    def rigid_echo(self, loads: np.ndarray) -> np.ndarray:
        """(frequency, receiver, transmitter), in the units of `loads` times a port's velocity."""
        medium = self._setup.medium
        impedance = medium.density_ratio * medium.couplant_velocity / medium.velocity
        weights = self._incidence * self._ports.area[:, None] / (4 * impedance)
        one_way = loads.swapaxes(1, 2) @ (loads * weights.astype(np.float32))
        return np.asarray(-(one_way + one_way.swapaxes(1, 2)))
