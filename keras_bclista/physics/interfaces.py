"""Plane waves at flat boundaries, by their `slowness` along the boundary.

Past a critical angle the coefficients are complex, for a time dependence of exp(+j omega t). They
stay finite, as the Rayleigh pole lies beyond every ray.
"""

import numpy as np

from keras_bclista.physics.parts import Medium


def _downward(slowness: np.ndarray, speed: float) -> np.ndarray:
    """The other part of the slowness. An evanescent wave dies away from the boundary."""
    return np.asarray(np.sqrt((speed**-2 - slowness**2).astype(complex)).conj())


def _terms(medium: Medium, slowness: np.ndarray) -> tuple[np.ndarray, ...]:
    shear = medium.speed("T")
    down_l, down_t = _downward(slowness, medium.velocity), _downward(slowness, shear)
    double_angle = 1 - 2 * (shear * slowness) ** 2  # the cosine of twice the shear wave's angle
    return down_l, down_t, double_angle, 4 * shear**4 * slowness**2 * down_l * down_t


def transmission(medium: Medium, slowness: np.ndarray, mode: str) -> np.ndarray:
    """Into the specimen, over that of a longitudinal wave at normal incidence.

    A wedge counts as a fluid, since its film of couplant passes no shear stress.
    """
    down_l, _, double_angle, coupling = _terms(medium, slowness)
    loading, scale = 0.0 * down_l, 1.0
    if medium.water_path:
        loading = medium.density_ratio * down_l / _downward(slowness, medium.couplant_velocity)
        scale += medium.density_ratio * medium.couplant_velocity / medium.velocity
    converted = 2 * medium.velocity * medium.speed("T") * slowness * down_l
    passed = double_angle if mode == "L" else converted
    return np.asarray(scale * passed / (double_angle**2 + coupling + loading))


def reflection(medium: Medium, slowness: np.ndarray, incident: str, reflected: str) -> np.ndarray:
    """At a free surface, for displacements."""
    down_l, down_t, double_angle, coupling = _terms(medium, slowness)
    if incident == reflected:
        returned = (coupling - double_angle**2) * (1 if incident == "L" else -1)
    else:
        down = down_l if incident == "L" else down_t
        speeds = medium.speed("T") ** 2 * medium.speed(incident) / medium.speed(reflected)
        returned = 4 * speeds * slowness * down * double_angle
    return np.asarray(returned / (double_angle**2 + coupling))
