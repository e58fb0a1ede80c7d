import pytest
from derived import fin, plate, wall_shear

pytestmark = pytest.mark.slow


def test_the_fins_bands_hold_its_flux_and_its_peak():
    for name, (error, coverage) in fin(banded=16).items():
        assert error < 0.05 and 0.88 <= coverage <= 0.99, name


@pytest.mark.study
def test_the_plates_bands_hold_its_strain_and_stress():
    """The load is fixed and the PDE is right, so stress has hardly any error, and its bands hold always."""
    for name, (error, coverage) in plate(banded=8, sigma=3e-4).items():
        assert error < 0.02 and coverage >= 0.88, name


@pytest.mark.study
def test_one_biased_doppler_plane_gives_the_wall_shear_stress():
    found = wall_shear()
    assert found["bpbdw"][0] < 0.1 < 0.2 < found["pbdw"][0]
