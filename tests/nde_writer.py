"""An Evident .nde file, from the format's description and without the package's help."""

import json

import h5py
import numpy as np

PATH = "/Public/Groups/0/Datasets/0-AScanAmplitude"
PROPERTIES = {
    "$schema": "./Properties-Schema-4.3.0.json",
    "file": {"creationDate": "2026-01-01T00:00:00+00:00", "formatVersion": "4.3.0"},
    "methods": ["UT"],
}


def description(setup, num_frames=1):
    """For a kb.Setup with a full matrix or plane waves. The scan has steps of 2 mm."""
    probe, medium, sampling = setup.probe, setup.medium, setup.sampling
    count, duration = probe.num_elements, sampling.num_samples / sampling.rate

    def elements(indices, **fields):
        return [{"id": n, "elementId": n, "probeId": 0, **fields} for n in indices]

    firings = [elements([n], waveformId=0) for n in range(count)]
    if setup.firings:
        pulsers = elements(range(count), waveformId=0)
        firings = [
            [{**each, "delay": delay} for each, delay in zip(pulsers, law.delays, strict=True)]
            for law in setup.firings
        ]
    receivers = {"ascanStart": sampling.start_time, "ascanLength": duration}
    capture = {
        "acquisitionPattern": "PWI" if setup.firings else "FMC",
        "digitizingFrequency": sampling.rate,
        "waveforms": [{"id": 0, "pulse": {"width": 1e-7, "voltage": 40, "polarity": "Bipolar"}}],
        "beams": [
            {"id": n, "pulsers": pulsers, "receivers": elements(range(count), **receivers)}
            for n, pulsers in enumerate(firings)
        ],
    }
    if setup.firings:
        capture["planeWaveImaging"] = {
            "waveMode": "TransversalVertical",
            "velocity": 3230,
            "waveLocation": "FirstLeg",
            "startAngle": 45,
            "stopAngle": 65,
            "quantityAngle": len(firings),
        }
    row = len(firings) * count * sampling.num_samples
    dataset = {
        "id": 0,
        "dataTransformations": [{"processId": 0}],
        "storageMode": "Independent",
        "dataClass": "AScanAmplitude",
        "dataValue": {
            "min": -32767,
            "max": 32767,
            "unitMin": -100,
            "unitMax": 100,
            "unit": "Percent",
        },
        "path": PATH,
        "dimensions": [
            {"axis": "UCoordinate", "offset": 0.01, "quantity": num_frames, "resolution": 2e-3},
            {"axis": "StackedAScan", "quantity": row, "resolution": 1 / sampling.rate},
        ],
    }

    def axis(quantity, length, gap):
        sizes = {"elementQuantity": quantity, "elementLength": length, "elementGap": gap}
        return {**sizes, "referencePoint": 0, "casingLength": 0.04}

    wiring = {"acquisitionUnitId": 0, "connectorName": "PA", "secondaryIndex": 0, "enabled": True}
    array = {
        "centralFrequency": setup.pulse.frequency,
        "elements": [{"id": n, "pinId": n, "primaryIndex": n, **wiring} for n in range(count)],
        "primaryAxis": axis(count, probe.element_width, probe.pitch - probe.element_width),
        "secondaryAxis": axis(1, 0.01, 0),
    }
    mount = {
        "id": 7,
        "wedgeAngle": np.degrees(probe.tilt),
        "primaryOffset": -0.03,
        "secondaryOffset": 0,
        "tertiaryOffset": medium.water_path - (count - 1) / 2 * probe.pitch * np.sin(probe.tilt),
    }
    wedge = {"width": 0.03, "height": 0.03, "length": 0.04, "longitudinalVelocity": 2330}
    place = {"uCoordinateOffset": 0, "vCoordinateOffset": -0.005, "skewAngle": 90}
    material = {
        "name": "Steel",
        "longitudinalWave": {"nominalVelocity": medium.velocity},
        "transversalVerticalWave": {"nominalVelocity": 3230},
    }
    plate = {
        "width": 0.2,
        "length": 0.3,
        "thickness": medium.thickness or 0.02,
        "material": material,
    }
    return {
        "$schema": "./Setup-Schema-4.3.0.json",
        "version": "4.3.0",
        "scenario": "General Weld",
        "groups": [
            {
                "id": 0,
                "name": "raw",
                "datasets": [dataset],
                "processes": [{"id": 0, "ultrasonicMatrixCapture": capture}],
            }
        ],
        "specimens": [
            {"id": 0, "plateGeometry": {**plate, "surfaces": [{"id": 0, "name": "Top"}]}}
        ],
        "probes": [
            {
                "id": 0,
                "phasedArrayLinear": array,
                "wedgeAssociation": {
                    "wedgeId": 3,
                    "mountingLocationId": 7,
                    "orientation": "Normal",
                },
            }
        ],
        "wedges": [
            {
                "id": 3,
                "model": "test",
                "serie": "test",
                "angleBeamWedge": {**wedge, "mountingLocations": [mount]},
                "positioning": {"specimenId": 0, "surfaceId": 0, **place},
            }
        ],
    }


def write(path, setup_json, rows):
    """`rows` are (frame, firing and receiver and time)."""
    with h5py.File(path, "w") as file:
        file["Properties"] = np.bytes_(json.dumps(PROPERTIES))
        file["Public/Setup"] = np.bytes_(json.dumps(setup_json))
        file[PATH] = rows
