"""False alarms on noise, and the periods and poles of random tumblers.

python -m benchmarks.light_curves [DRAWS_OF_EACH_NOISE] [TUMBLERS]
"""

import math
import sys
import tomllib

import numpy as np

from orbfuse_fusion.photometry.shape import Model, Shape
from orbfuse_fusion.photometry.spin import Pass, fit_spin, synthetic
from tests.fusion.photometry.scenes import EXAMPLE, NOISES, verdict_on, view_at

MODELS = {
    "box and wing": tomllib.loads((EXAMPLE / "model.toml").read_text()),
    "box": {"boxes": [{"size_m": [3, 2, 1]}]},
    "rocket body": {"cylinders": [{"diameter_m": 2.4, "length_m": 8, "specular": 0.05}]},
}


def noise(draws, random):
    seconds = np.arange(200.0)
    for name, draw in NOISES.items():
        states = [verdict_on(seconds, draw(random, 200)).state for _ in range(draws)]
        print(f"{name}: {states.count('tumbling')} of {draws} called tumbling", flush=True)


def tumblers(count, random):
    seconds = np.arange(400.0)
    view = view_at(seconds)
    print("shape, period, apparent; fitted: error, in sigmas; pole: error, in sigmas; solutions")
    for number in range(count):
        name = list(MODELS)[number % len(MODELS)]
        shape, pole = Shape.of(Model.model_validate(MODELS[name])), random.normal(size=3)
        pole, period_s = pole / np.linalg.norm(pole), random.uniform(10, 50)
        angle = math.tau * (random.uniform() + view.seconds / period_s)
        values = synthetic(shape, view, pole, angle) + random.normal(0, 0.05, len(seconds))
        verdict = verdict_on(seconds, values - view.phase_mag())
        if verdict.state != "tumbling":
            print(f"{name}, {period_s:.2f} s: {verdict.reason}", flush=True)
            continue
        apparent_s = verdict.period_s or verdict.candidates_s[0]
        one = Pass(
            view=view, magnitudes=values, period_s=apparent_s, scatter_mag=verdict.scatter_mag
        )
        fit = fit_spin(shape, [one])
        spin = max(fit.solutions, key=lambda solution: solution.pole @ pole)
        off_rad, off_s = math.acos(spin.pole @ pole), fit.solutions[0].period_s - period_s
        print(
            f"{name}, {period_s:.2f} s, {apparent_s:.2f} s{'?' * (not verdict.period_s)}; "
            f"{off_s / period_s:+.3%}, "
            f"{(spin.period_s - period_s) / spin.period_sigma_s:+.1f}; "
            f"{math.degrees(off_rad):.2f} deg, {off_rad / (spin.pole_sigma_rad or math.nan):.1f}; "
            f"{len(fit.solutions)}{'' if fit.explained else ', misfit'}",
            flush=True,
        )


if __name__ == "__main__":
    draws, count = [*map(int, sys.argv[1:]), *(20, 18)[len(sys.argv) - 1 :]]
    tumblers(count, np.random.default_rng(1))
    noise(draws, np.random.default_rng(2))
