"""Made-up curves, on the pass of examples/tumbler."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from orbfuse._api._files import load_environment, load_messages, load_sensors
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.photometry.curves import Curve
from orbfuse_fusion.photometry.settings import LightCurveSettings
from orbfuse_fusion.photometry.verdict import judge
from orbfuse_fusion.photometry.view import view_of

EXAMPLE = Path(__file__).parents[3] / "examples" / "tumbler"
START = "2024-07-30T21:24:00"

NOISES = {
    "white": lambda random, n: random.normal(0, 0.1, n),
    "heavy tails": lambda random, n: 0.1 * random.standard_t(1.5, n),
    "random walk": lambda random, n: random.normal(0, 0.1, n).cumsum() + random.normal(0, 0.1, n),
    "smooth": lambda random, n: (
        3 * gaussian_filter1d(random.normal(size=n), random.uniform(1, 10))
        + random.normal(0, 0.03, n)
    ),
    "one flare": lambda random, n: (
        random.normal(0, 0.03, n)
        - 3 * np.exp(-(((np.arange(n) - random.uniform(0, n)) / random.uniform(2, 30)) ** 2))
    ),
}


@cache
def _scene():
    environment, start = load_environment(Settings()), parse_utc(START)
    catalogue = Catalogue(load_messages(EXAMPLE / "orbit.tle", []), {}, environment.earth)
    orbit = prior_trajectory(catalogue.prior("90001"), environment, start, start)
    return orbit, start, environment.earth, load_sensors(EXAMPLE / "sensors.csv", [])[0]


def view_at(seconds):
    orbit, start, earth, site = _scene()
    return view_of(orbit, start + np.rint(np.asarray(seconds) * 1e9).astype(np.int64), earth, site)


def verdict_on(seconds, normalised):
    view = view_at(seconds)
    curve = Curve(
        object_id="90001",
        sensor_id="HILL",
        kind="magnitude",
        tags_ns=view.tai_ns,
        measured=normalised,
        normalised=normalised,
        pieces=np.zeros(len(seconds), dtype=np.int64),
        view=view,
    )
    return judge(curve, LightCurveSettings())
