"""Compare the TLEs of fuse and of refine on held-out angles, beside what the service decides by.

python -m benchmarks.service_tle CASE...
"""

import sys
from pathlib import Path

import numpy as np

from orbfuse._api._files import load_inputs
from orbfuse_fusion.dynamics.sgp4 import Sgp4Trajectory
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.jobs.fuse import fuse
from orbfuse_fusion.jobs.refine import refine
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD


def held_out_arcsec(inputs, result):
    """Return the median over the objects of their TLE's RMS miss."""
    table, earth, misses = inputs.holdout, inputs.campaign.environment.earth, []
    geometry = campaign_geometry(inputs.campaign, table)
    for name, rows in table.rows_by_object().items():
        if elements := result.objects[name].elements:
            part = geometry.take(rows[table.is_angle[rows]])
            residuals = model.residuals(part, Sgp4Trajectory(elements, earth).states(part.tai_ns))
            misses.append(np.sqrt((residuals**2).sum(axis=1).mean()))
    return np.median(misses) / ARCSECOND_RAD


def predicted_sigma_m(orbit):
    return np.sqrt(np.einsum("nii->n", orbit.covariances[orbit.epoch_index :, :3, :3]).mean())


if __name__ == "__main__":
    for case in map(Path, sys.argv[1:]):
        inputs, settings = load_inputs(
            sorted(case.glob("tracking*")),
            prior=sorted(case.glob("prior*")),
            sensors=case / "sensors.csv",
            holdout=sorted(case.glob("holdout*")),
            config=next(case.glob("settings.toml"), None),
        )
        fused = fuse(inputs, settings)
        fitted = [found for found in fused.objects.values() if "tle_fit_rms_m" in found.details]
        print(
            f"{case.name}: sigma {np.median([predicted_sigma_m(f.orbit) for f in fitted]):.0f} m,",
            f"SGP4 {np.median([f.details['tle_fit_rms_m'] for f in fitted]):.0f} m,",
            f'fuse {held_out_arcsec(inputs, fused):.1f}",',
            f'refine {held_out_arcsec(inputs, refine(inputs, settings)):.1f}"',
        )
