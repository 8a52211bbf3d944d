"""One frame's echoes, sorted into the reflectors that caused them."""

import numpy as np

from keras_bclista.inspection.findings import late, lines, pairs, profile, tips
from keras_bclista.inspection.findings.frame import Echo, Feature, Frame


def find_features(frame: Frame, brightness: np.ndarray) -> tuple[list[Feature], np.ndarray]:
    """The flaws, and the wall's z in each column. Stronger echoes get to explain weaker ones."""
    surface, losses = profile.wall_profile(frame, brightness)
    features: list[Feature] = []
    apart: set[Echo] = set()  # shown to be points of their own
    taken = {echo for loss in losses for echo in loss.feature.echoes}
    for index, seed in enumerate(frame.echoes):
        if seed in taken:
            continue
        stronger = features + [loss.feature for loss in losses]
        owner = next((flaw for flaw in stronger if late.follows(frame, seed, flaw)), None)
        if owner:
            owner.echoes.append(seed)
            continue
        others = [echo for echo in frame.echoes[index + 1 :] if echo not in taken]
        shapes = [Feature.point(seed)] if seed in apart else lines.features_at(frame, seed, others)
        apart |= {shape.echoes[0] for shape in shapes[1:]}
        feature = shapes[0]
        if feature.kind == "point" and len(feature.echoes) == 1:
            crack = tips.crack_between_tips(frame, seed, others) or tips.notch_under(frame, seed)
            feature = crack or feature
            if not crack and (parts := pairs.split(frame, seed)):
                features, feature = features + parts[:-1], parts[-1]
        if feature.kind == "planar" and profile.is_wall(frame, feature, surface):
            feature, surface = profile.with_face(frame, feature, surface)
        # At once, or a weaker flaw might take a lobe for its tip.
        free = [echo for echo in others if echo not in feature.echoes]
        feature.echoes.extend(echo for echo in free if late.is_grating_lobe(frame, echo, feature))
        features = tips.with_tips(frame, features, feature)
        taken |= {*features[-1].echoes}

    faces = [flaw for flaw in features if flaw.kind == "planar"]
    for loss, lost_surface in losses:
        # A face shadows the wall, and its second echo may fall into that shadow.
        casters = [face for face in faces if _haunts(frame, face, loss)]
        if casters:
            casters[0].echoes.extend(loss.echoes)
        else:
            features.append(loss)
            surface = np.fmin(surface, lost_surface)
    return features, surface


def _haunts(frame: Frame, face: Feature, loss: Feature) -> bool:
    weaker = loss.amplitude < face.amplitude
    return weaker and late.is_ghost_place(frame, loss.position, face, weaker_db=12)
