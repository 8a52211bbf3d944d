import numpy as np
import pytest

from keras_bclista.inspection.frame.joint_fit import RIDGE, JointFit
from keras_bclista.operators.traced.gram import Complex


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("chosen", [[1, 1, 1, 1, 1], [1, 0, 1, 0, 0], [0, 0, 0, 0, 0]])
def test_it_is_ridge_regression_on_the_chosen_echoes(chosen, unit):
    rng = np.random.default_rng(0)
    echoes = rng.normal(size=(12, 5, 2)) @ [1, 1j]
    echoes[:, 1] += 4 * echoes[:, 0]
    echoes /= np.linalg.norm(echoes, axis=0)
    data = unit * echoes @ [1, 0.3j, -0.03, 0, 0.5]
    gram, values = echoes.conj().T @ echoes, echoes.conj().T @ data
    fit = JointFit(
        Complex(np.float32(gram.real), np.float32(gram.imag)),
        np.float32([values.real, values.imag]).T,
    )
    design = np.vstack([echoes * chosen, np.sqrt(RIDGE) * np.eye(5)])
    padded = np.append(data, np.zeros(5))
    wanted = np.linalg.lstsq(design, padded)[0]
    found = np.asarray(fit.amplitudes(np.float32(chosen))) @ [1, 1j]
    assert found == pytest.approx(wanted, abs=1e-3 * unit)
    explained = np.linalg.norm(data) ** 2 - np.linalg.norm(padded - design @ wanted) ** 2
    assert float(fit.explained(np.float32(chosen))) == pytest.approx(explained, abs=1e-3 * unit**2)
