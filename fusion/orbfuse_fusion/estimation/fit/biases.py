"""The sensors' biases as they are reported."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.estimation.fit.final import Final
from orbfuse_fusion.estimation.numerical.smoother import Gaussian
from orbfuse_fusion.estimation.problem.calibration import EVER, Calibration
from orbfuse_fusion.estimation.problem.settings import Options
from orbfuse_fusion.estimation.results import BiasEstimate
from orbfuse_fusion.estimation.uskf.filter import Record
from orbfuse_fusion.measurements.sensors import BiasKind, Sensor

# A bias with no declared mode is estimated once the data bring its sigma down to this share.
_DETERMINED = 0.7


def promoted(
    calibration: Calibration, found: Gaussian, sensors: Mapping[str, Sensor], options: Options
) -> Calibration:
    """Return a calibration that estimates the considered biases that are proved or determined."""
    biases, sigmas = list(calibration.biases), np.linalg.norm(found.root, axis=1)
    for place, bias in enumerate(calibration.biases):
        if bias.mode != "consider" or not options.filter.promote_biases:
            continue
        if sensors[bias.sensor].bias(bias.kind).mode is None:
            if sigmas[place] < _DETERMINED * calibration.sigmas[place]:
                biases[place] = replace(bias, mode="estimate")
        elif abs(found.mean[place]) > options.significance * sigmas[place]:
            biases[place] = replace(bias, mode="estimate", change=bias.change or "offset")
    return replace(calibration, biases=tuple(biases))


def reported(calibration: Calibration, mean: Floats, covariance: Floats) -> Calibration:
    """Return the biases after a run. Those that were not estimated are as they were."""
    modes = np.array([bias.mode for bias in calibration.biases], dtype="U8")
    moved, uncertain = modes == "estimate", calibration.sigmas > 0
    covariance = np.where(np.outer(~moved, ~moved), calibration.covariance, covariance)
    biases = (
        replace(bias, value=bias.value + float(change)) if is_moved else bias
        for bias, change, is_moved in zip(calibration.biases, mean, moved, strict=True)
    )
    return replace(
        calibration, biases=tuple(biases), covariance=covariance * np.outer(uncertain, uncertain)
    )


def bias_estimates(
    found: Calibration, prior: Calibration, finals: Sequence[Final], records: Sequence[Record]
) -> dict[str, dict[BiasKind, BiasEstimate]]:
    """Return each sensor's latest biases, with the filter's history across any steps."""
    courses: defaultdict[tuple[str, BiasKind], list[tuple[int, float, float]]] = defaultdict(list)
    values, last_sigmas, end = prior.values, found.sigmas, EVER
    for final, record in zip(finals, records, strict=True):
        size, times, places = final.fit.motion.size, final.model.arc.nodes_tai_ns, final.fit.places
        end = max(end, int(times[-1]))
        acts, nodes = final.model.rows[:, size:-1] != 0, final.model.equations.node
        for column, place in enumerate(places):
            own = np.unique(nodes[acts[:, column]])
            means = values[place] + record.filtered[own, size + column]
            # The record knows only the likeliest causes, and no earlier sigma can be the smaller.
            sigmas = np.maximum(record.bias_variances[own, column] ** 0.5, last_sigmas[place])
            courses[found.biases[place].key[:2]] += zip(
                times[own].tolist(), means, sigmas, strict=True
            )
    estimates: dict[str, dict[BiasKind, BiasEstimate]] = {}
    for bias, sigma in sorted(
        zip(found.biases, found.sigmas.tolist(), strict=True), key=lambda pair: pair[0].key
    ):
        history = None
        if bias.mode == "estimate" and (
            course := sorted(courses[bias.key[:2]], key=lambda row: (row[0], -row[2]))
        ):
            # Other sensors go on teaching it after its own last measurement.
            times, means, sigmas = map(
                np.array, zip(*course, (end, bias.value, sigma), strict=True)
            )
            history = times, means, sigmas
        estimates.setdefault(bias.sensor, {})[bias.kind] = BiasEstimate(
            mode=bias.mode, value=bias.value, sigma=sigma, history=history
        )
    return estimates
