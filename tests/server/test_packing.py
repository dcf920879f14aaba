"""A stored ephemeris is small, and loses nothing that matters."""

from dataclasses import replace

import numpy as np
import pytest

from orbfuse_fusion.jobs.fuse import fuse
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.fusion.blobs import pack_ephemeris, unpack_ephemeris
from tests.simulation import scenarios

# A time, a state and half a covariance.
PLAIN_BYTES_A_ROW = 8 * (1 + 6 + 21)


@pytest.fixture(scope="module")
def orbit():
    run = scenarios.run([scenarios.LOW], [scenarios.RADAR], duration_hours=48)
    return fuse(JobInputs(campaign=run.campaign), Settings()).objects["90001"].orbit


def test_an_ephemeris_takes_a_tenth_and_keeps_every_sigma_to_a_hundredth(orbit):
    content = pack_ephemeris(orbit)
    back = unpack_ephemeris(content)

    assert len(content) < PLAIN_BYTES_A_ROW * len(orbit.tai_ns) / 10
    assert np.array_equal(back.tai_ns, orbit.tai_ns)
    assert (np.abs(back.states - orbit.states) < np.repeat([1e-4, 1e-7], 3)).all()
    whiten = np.linalg.inv(np.linalg.cholesky(orbit.covariances))
    ratios = np.sqrt(np.linalg.eigvalsh(whiten @ back.covariances @ whiten.mT))
    assert np.abs(ratios - 1).max() < 0.01
    row = orbit.epoch_index
    assert np.array_equal(back.covariances[row], orbit.covariances[row])


@pytest.mark.parametrize("count", [1, 2, 3, 17])
@pytest.mark.parametrize("factor", [1, np.nan, 0])
def test_short_ephemerides_and_unknown_or_singular_covariances_come_back(orbit, count, factor):
    columns = {
        name: getattr(orbit, name)[:count].copy() for name in ("tai_ns", "states", "covariances")
    }
    columns["covariances"][-1] *= factor

    back = unpack_ephemeris(pack_ephemeris(replace(orbit, epoch_index=0, **columns)))

    given, kept = (np.einsum("nii->ni", c) for c in (columns["covariances"], back.covariances))
    np.testing.assert_allclose(kept, given, rtol=0.02)
