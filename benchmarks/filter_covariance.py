"""How often the filter's 95% ellipsoid holds the truth, and how often it raises a false alarm.

python -m benchmarks.filter_covariance [RUNS]
"""

import sys

import numpy as np

from tests.fusion.trust.coverage import CHI_SQUARE_95, ORBITS, trial


def main():
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    squares, suspects, manoeuvres = [], [], []
    for seed in range(runs):
        found, result = trial(seed)
        squares.append(list(found.values()))
        suspects += [trust.stage == "suspect" for trust in result.trust.values()]
        manoeuvres += ["manoeuvres" in entry.details for entry in result.objects.values()]
    squares = np.array(squares)
    print(f"{runs} runs; inside the 95% ellipsoid at the end of tracking, and a day later")
    for name, part in [
        *zip(ORBITS.values(), squares.swapaxes(0, 1), strict=True),
        ("All", squares),
    ]:
        part = part.reshape(-1, 2)
        inside, mean = (part < CHI_SQUARE_95).mean(axis=0), part.mean(axis=0)
        print(f"{name:8} {inside[0]:6.1%} {inside[1]:6.1%}   mean χ² {mean[0]:.1f} {mean[1]:.1f}")
    print(f"{sum(suspects)} of {len(suspects)} healthy sensors called suspect")
    print(f"{sum(manoeuvres)} of {len(manoeuvres)} quiet objects said to manoeuvre")
    return int(not (inside.min() >= 0.90 and inside.max() <= 0.99 and np.mean(suspects) <= 0.02))


if __name__ == "__main__":
    sys.exit(main())
