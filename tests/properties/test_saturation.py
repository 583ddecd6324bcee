"""The fitted saturation line."""

import math

import CoolProp
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

from pidflow.properties import fit_saturation, saturation, unknowns

PRESSURES = np.geomspace(612, 21e6, 300).tolist()


def test_the_stored_fit_is_what_the_script_gives():
    fresh, stored = fit_saturation.fit(), saturation.stored_fit()
    assert fresh.keys() == stored.keys()
    x = np.linspace(-1, 1, 1000)
    for name in stored:
        expected = chebval(x, fresh[name])
        # Rounding differs between platforms, and the liquid's terms cancel to about 1e-12.
        assert chebval(x, stored[name]) == pytest.approx(expected, abs=1e-10 * expected.max()), name


@pytest.mark.parametrize(("phase", "quality"), [("Liq", 0), ("Vap", 1)])
def test_the_line_agrees_with_coolprop(phase, quality):
    water = CoolProp.AbstractState("HEOS", "Water")
    for pressure in PRESSURES:
        water.update(CoolProp.PQ_INPUTS, pressure, quality)
        line = saturation.Saturation(pressure)
        assert line.temperature() == pytest.approx(water.T(), abs=1e-8)
        assert line.enthalpy(phase) == pytest.approx(water.hmolar(), abs=1e-6)
        assert line.entropy(phase) == pytest.approx(water.smolar(), abs=1e-7)
        assert 1 / line.volume(phase) == pytest.approx(water.rhomolar(), rel=1e-8)


def test_the_vapours_temperature_limit_lies_just_below_every_dew_point():
    water = CoolProp.AbstractState("HEOS", "Water")
    for pressure in PRESSURES:
        water.update(CoolProp.PQ_INPUTS, pressure, 1)
        limit = 647.096 / unknowns.dew_point_limit(water.rhomass() / 322, math.log)
        assert 1 < water.T() - limit < 10
