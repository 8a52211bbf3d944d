"""Small setups that between them use every feature of the model."""

import numpy as np
from reference import ray

import keras_bclista as kb


def random_setup(seed):
    rng = np.random.default_rng(seed)
    count = [1, 2, 3, 5, 7, 18][seed % 6]
    pitch = rng.uniform(0.3e-3, 0.8e-3)
    frequency, velocity = rng.uniform(3e6, 7e6), rng.uniform(3000, 6400)
    rate = frequency * rng.uniform(3.2, 11)
    z_start = rng.uniform(2e-3, 9e-3)
    first_echo = 2 * z_start / velocity
    return kb.Setup(
        probe=kb.Probe(
            num_elements=count,
            pitch=pitch,
            element_width=0.9 * pitch if seed % 2 else None,
            dead_elements=(1,) if count > 3 and seed % 2 else (),
        ),
        pulse=kb.Pulse(
            frequency=frequency, bandwidth=rng.uniform(0.4, 0.9), delay=rng.uniform(0, 0.3e-6)
        ),
        medium=kb.Medium(
            velocity=velocity, beam_spread=seed % 3 == 1, attenuation=100.0 * (seed % 4 == 1)
        ),
        # Short recordings cut echoes off at both ends.
        sampling=kb.Sampling(
            rate=rate,
            num_samples=int(rng.uniform(1.2e-6, 3e-6) * rate),
            start_time=first_echo - rng.uniform(0, 0.8e-6),
        ),
        grid=kb.Grid(
            x_start=rng.uniform(-3e-3, 0),
            x_step=pitch * [1, 1 / 2, 1 / 3, 2, 1 / 2][seed % 5],
            num_x=int(rng.integers(1, 12)),
            z_start=z_start,
            z_step=rng.uniform(0.2e-3, 0.5e-3),
            num_z=int(rng.integers(1, 8)),
        ),
        quadrature=seed % 4 > 1,
        missing_pairs=((0, 2), (4, 4)) if count == 7 else (),
    )


def random_geometry(seed):
    """Wedges, tilted water paths, contact skips, uneven arrays and delay laws."""
    rng = np.random.default_rng(seed)
    count, pitch = [6, 14, 3, 9][seed % 4], rng.uniform(0.4e-3, 0.7e-3)
    tilt = np.radians([rng.uniform(30, 40), -rng.uniform(5, 15), 0][seed % 3])
    uneven = (np.arange(count) - (count - 1) / 2 + rng.uniform(-0.3, 0.3, count)) * pitch
    probe = kb.Probe(
        num_elements=count,
        pitch=pitch,
        element_width=0.8 * pitch,
        dead_elements=(1,) if seed % 4 == 1 else (),
        tilt=tilt,
        positions=uneven.tolist() if seed % 2 else None,
    )
    medium = kb.Medium(
        velocity=rng.uniform(5700, 6400),
        shear_velocity=rng.uniform(3000, 3250),
        beam_spread=True,
        attenuation=50.0 * (seed % 2),
        water_path=rng.uniform(4e-3, 8e-3) if tilt else 0,
        couplant_velocity=2330 if tilt > 0 else 1480,
        thickness=rng.uniform(7e-3, 9e-3),
    )
    views = [("T-T", "TT-T", "TT-TT"), ("L-L", "TL-T"), ("LT-LL", "L-T"), ("T-TT", "TTT-TTT")]
    firings = [
        kb.Firing.plane_wave(probe, medium, angle * np.sign(tilt or 1)) for angle in (0.3, 0.8)
    ]
    firings.append(kb.Firing.of_element(probe, 2))
    frequency = rng.uniform(3e6, 5e6)
    setup = kb.Setup(
        probe=probe,
        pulse=kb.Pulse(frequency=frequency, bandwidth=rng.uniform(0.5, 0.9), delay=0.2e-6),
        medium=medium,
        sampling=kb.Sampling(rate=frequency * rng.uniform(3.2, 5), num_samples=1),
        grid=kb.Grid(
            x_start=rng.uniform(4e-3, 9e-3) * np.sign(tilt) - 2e-3,
            x_step=rng.uniform(0.2e-3, 0.5e-3),
            num_x=int(rng.integers(8, 20)),
            z_start=medium.water_path + 2e-3,
            z_step=rng.uniform(0.2e-3, 0.4e-3),
            num_z=int(rng.integers(1, 10)),
        ),
        quadrature=seed % 5 > 0,
        views=views[seed % 4],
        firings=firings if seed % 5 > 2 else (),
    )
    return with_echoes_cut_off(setup)


def with_echoes_cut_off(setup):
    """By a recording that starts late and ends early."""
    places = setup.grid.x[0], setup.grid.z[0]
    arrivals = [
        sum(ray(setup, *places, legs)[0][0] for legs in view.split("-")) for view in setup.views
    ]
    start, stop = min(arrivals), max(arrivals) + 1e-6
    num_samples = int((stop - start) * setup.sampling.rate)
    return setup.replace(sampling=setup.sampling.replace(start_time=start, num_samples=num_samples))


def random_outline(seed):
    """Wavy plates and pipes in water, and pipes under a fitted wedge."""
    rng, has_wedge = np.random.default_rng(seed), seed % 3 == 2
    thickness, x = rng.uniform(7e-3, 10e-3), np.linspace(-40e-3, 40e-3, 1601)
    lengths, phases = rng.uniform(15e-3, 40e-3, (2, 1)), rng.uniform(0, 7, (2, 1))
    waves = np.sum(0.005 * lengths * np.sin(2 * np.pi * x / lengths + phases), axis=0)
    part = kb.Part(thickness=thickness, outline=np.transpose([x, waves]).tolist())
    if seed % 3:
        part = kb.Part(thickness=thickness, outer_radius=rng.uniform(60e-3, 150e-3))
    tilt = np.radians(rng.uniform(27, 31) if has_wedge else rng.uniform(-3, 3))
    height, frequency = rng.uniform(5e-3, 9e-3), rng.uniform(3e6, 5e6)
    views = [("T-T", "TT-T"), ("TT-TT", "TTT-T")] if has_wedge else [("L-L",), ("L-L", "LL-L")]
    setup = kb.Setup(
        probe=kb.Probe(num_elements=4, pitch=0.7e-3, element_width=0.3e-3, tilt=tilt),
        pulse=kb.Pulse(frequency=frequency),
        medium=kb.Medium(
            velocity=5900,
            shear_velocity=3230,
            beam_spread=True,
            attenuation=50,
            water_path=height,
            couplant_velocity=2330 if has_wedge else 1480,
        ),
        sampling=kb.Sampling(rate=4 * frequency, num_samples=1),
        grid=kb.Grid(
            x_start=rng.uniform(-3e-3, 2e-3) + 11e-3 * has_wedge,
            x_step=0.4e-3,
            num_x=3,
            z_start=height + rng.uniform(4e-3, 6e-3),
            z_step=0.3e-3,
            num_z=2,
        ),
        quadrature=True,
        views=views[seed % 2],
        part=part,
    )
    return with_echoes_cut_off(setup)


def small_probe(num_elements=12, quadrature=True, water_path=0.0):
    """A contact or immersion probe on steel, with a quarter-wavelength grid."""
    probe = kb.Probe(num_elements=num_elements, pitch=0.6e-3, element_width=0.5e-3)
    top = water_path + 5e-3
    return kb.Setup(
        probe=probe,
        pulse=kb.Pulse(frequency=5e6),
        medium=kb.Medium(velocity=5900, beam_spread=True, water_path=water_path),
        sampling=kb.Sampling(rate=25e6, num_samples=140, start_time=2 * water_path / 1480),
        grid=kb.Grid.covering(probe, (-2.4e-3, 2.4e-3), (top, top + 4e-3), 0.3e-3),
        quadrature=quadrature,
    )


def nudged(model):
    """`model` with its learned values moved, as training would, so that none is at its default."""
    rng = np.random.default_rng(0)
    for weight in model.trainable_weights:
        weight.assign_add(0.03 * rng.standard_normal(weight.shape))
    return model


def out_of_earshot():
    """A wide array over a shallow grid: a short recording misses whole groups of slices."""
    probe = kb.Probe(num_elements=20, pitch=2e-3)
    return kb.Setup(
        probe=probe,
        pulse=kb.Pulse(frequency=5e6),
        medium=kb.Medium(velocity=5900),
        sampling=kb.Sampling(rate=25e6, num_samples=45),
        grid=kb.Grid(x_start=0, x_step=2e-3, num_x=2, z_start=3e-3, z_step=0.3e-3, num_z=3),
    )
