"""Finding the sensors' faults in a network. Only a hypothesis that wins the screening is rerun."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from orbfuse_fusion.estimation.diagnosis.explanation import NEGLIGIBLE
from orbfuse_fusion.estimation.diagnosis.hypotheses import is_grave
from orbfuse_fusion.estimation.diagnosis.sensors import Fault, Inquiry, Witness, as_if_blameless
from orbfuse_fusion.estimation.fit.network import Network
from orbfuse_fusion.estimation.fit.orbit import OrbitFit
from orbfuse_fusion.estimation.numerical.equations import Noises
from orbfuse_fusion.estimation.problem.calibration import EVER
from orbfuse_fusion.estimation.problem.settings import Options
from orbfuse_fusion.measurements.biases import BIASES, bias_sigmas
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements

Typical = dict[str, dict[BiasKind, float]]

# A sensor is blamed at these odds. At lower ones, its fault is allowed for and named as a doubt.
_CONVINCING = math.log(20.0)
_MOST_FAULTS, _MOST_RERUNS = 12, 2
# Noise of more than this many times the usual may be a fault that has been learned as noise.
_RAISED = 2.0
# Biases that are wrong together are looked for within this many of their usual sigmas.
_TOGETHER_SIGMAS, _PROVED_SIGMAS = 300.0, 4.0
# Orbits that were bent by a fault of more usual sigmas than this start again from their priors.
_GROSS_SIGMAS = 50.0


def with_faults(
    network: Network, table: Measurements, options: Options
) -> tuple[Network, list[Fault]]:
    """Return the network with the faults that are proved, and those that stay in doubt."""
    sigmas, doubts = bias_sigmas(table, declared=False), list[Fault]()
    typical = {
        sensor.id: {BiasKind(kind): float(own[kind]) for kind in np.flatnonzero(own).tolist()}
        for sensor, own in sorted(
            zip(table.sensors, sigmas, strict=True), key=lambda pair: pair[0].id
        )
        if own.any()
    }
    for _ in range(_MOST_FAULTS):
        singles = [
            [fault] for name in typical for fault in _of_sensor(network, name, typical, options)
        ]
        found = [*singles, *_together(network, typical, options)]
        found = [faults for faults in found if faults[0].log_odds > math.log(NEGLIGIBLE)]
        doubts = []
        for faults in sorted(found, key=lambda faults: -faults[0].log_odds)[:_MOST_RERUNS]:
            trial, log_odds = (
                _rerun(network, faults, typical)
                if faults[0].log_odds > 0
                else (network, faults[0].log_odds)
            )
            if (rival := _outvoted(network, faults)) and rival[1] > max(log_odds, 0.0):
                network = rival[0]
                break
            # To find that a bias is beyond its sigma accuses nobody.
            if log_odds > (_CONVINCING if _accuses(faults[0]) else 0.0):
                network = trial
                break
            if log_odds > math.log(NEGLIGIBLE) and not doubts:
                doubts = [replace(fault, log_odds=log_odds) for fault in faults]
        else:
            break
    return network, doubts


def _accuses(fault: Fault) -> bool:
    return fault.change != "offset" or len(fault.kinds) > 1


def _seeing(network: Network, sensors: set[str]) -> list[OrbitFit]:
    def sees(fit: OrbitFit) -> bool:
        return any(key[0] in sensors for key in fit.explanation.model.equations.sources)

    return [fit for fit in network.fits.values() if sees(fit)]


def _of_sensor(
    network: Network, sensor: str, typical: Typical, options: Options
) -> Iterator[Fault]:
    """Yield a sensor's likeliest fault: under its noise as learned, or under the usual noise."""
    fits = [fit for fit in _seeing(network, {sensor}) if fit.settled]
    if not fits:
        return
    known, others = network.biases(but=fits)
    standing, noises = network.biases()[1] - others, network.noises
    inquiry = Inquiry(sensor, typical[sensor], known, options)
    found = [inquiry.best([Witness(fit.explanation, fit.places) for fit in fits], standing)]
    if lowered := _lowered(network, {sensor}):
        witnesses = [
            Witness(
                replace(f.explanation, model=replace(f.explanation.model, noises=lowered)), f.places
            )
            for f in fits
        ]
        standing += network.log_prior_of(noises) - network.log_prior_of(lowered)
        found.append(inquiry.best(witnesses, standing))
    if faults := [fault for fault in found if fault]:
        yield max(faults, key=lambda fault: fault.log_odds)


def _together(network: Network, typical: Typical, options: Options) -> Iterator[list[Fault]]:
    """Yield the offsets that show only at once: two clocks that are equally wrong agree."""
    calibration, share = network.calibration, options.diagnosis.bias_offset_share
    if not (options.filter.promote_biases and share):
        return
    noises = {
        key: replace(network.noises[key], levels=usual.levels)
        for key, usual in network.usual.items()
    }
    bare = [
        replace(as_if_blameless(e := fit.explanation, None), model=replace(e.model, noises=noises))
        for fit in network.fits.values()
    ]
    normal = network.normal(
        zip((e.system for e in bare), (fit.places for fit in network.fits.values()), strict=True)
    )
    keys = [
        (sensor, kind)
        for sensor, own in typical.items()
        for kind in own
        if calibration.places(sensor, kind)
    ]
    columns = np.zeros((len(calibration.biases), len(keys)))
    for column, (sensor, kind) in enumerate(keys):
        wide = min(_TOGETHER_SIGMAS * typical[sensor][kind], BIASES[kind].largest)
        columns[calibration.places(sensor, kind), column] = wide
    prior, firsts = network.prior, [calibration.places(*key)[0] for key in keys]
    freed = replace(prior, root=np.hstack([prior.root, columns])).given(normal)[0]
    sizes, sigmas = freed.mean[firsts], np.linalg.norm(freed.root[firsts], axis=1)
    chosen = np.flatnonzero(
        np.abs(sizes) > _PROVED_SIGMAS * np.maximum(sigmas, calibration.sigmas[firsts])
    )
    if len(chosen) < 2:
        return
    cost = replace(prior, root=np.hstack([prior.root, columns[:, chosen]])).cost(normal)
    gained = sum(e.log_prior - e.system.volume / 2 for e in bare) - cost / 2 - network.biases()[1]
    gained += network.log_prior_of(noises) - network.log_prior_of(network.noises)
    log_prior = math.log(share / 5)
    log_odds = gained + len(chosen) * log_prior
    # Those odds are under noise that has not been learned anew. While the objects need burns or
    # foreign tracks to do without these offsets, only a rerun can refute them.
    causes = {f.cause for fit in network.sound for f in fit.explanation.findings if is_grave(f)}
    if len(network.sound) < len(bare):
        log_odds = _CONVINCING
    elif causes - {"prior", "reference"}:
        log_odds = max(log_odds, _CONVINCING)
    yield [
        Fault(
            sensor=keys[place][0],
            kinds=(keys[place][1],),
            change="offset",
            sizes=sizes[[place]],
            starts=np.array([EVER]),
            log_odds=log_odds,
            log_prior=log_prior,
        )
        for place in chosen
    ]


def _is_bent(fit: OrbitFit) -> bool:
    found = fit.explanation
    return any(map(is_grave, found.findings)) or bool(np.any(found.levels.get("repeated", 0)))


def _lowered(network: Network, sensors: set[str]) -> Noises | None:
    """Return the noises with some sensors' levels no higher than usual, if much higher now."""
    noises = network.noises
    usual = {
        key: np.array(noise.levels) for key, noise in network.usual.items() if key[0] in sensors
    }
    if not any((noises[key].levels > _RAISED * levels).any() for key, levels in usual.items()):
        return None
    return {**noises} | {
        key: replace(noises[key], levels=tuple(np.minimum(noises[key].levels, levels)))
        for key, levels in usual.items()
    }


def _outvoted(network: Network, faults: Sequence[Fault]) -> tuple[Network, float] | None:
    """Return the network with a wrong reference in place of wrong clocks, and its log odds."""

    def blamed(one: Network) -> int:
        return sum(f.cause == "reference" for fit in one.sound for f in fit.explanation.findings)

    references = {name for name, fit in network.fits.items() if len(fit.subject.reference.tai_ns)}
    if (
        not references
        or faults[0].log_odds < 0
        or any(fault.kinds != (BiasKind.TIME,) for fault in faults)
    ):
        return None
    # Its error may have been learned as the noise of every sensor that saw it.
    trial = network.under(network.calibration)
    trial.set_noises(_lowered(network, set(network.sensors)) or network.noises)
    trial.improve(thorough=True, only=references)
    if blamed(trial) <= blamed(network):
        return None
    trial.learn()
    trial.improve(thorough=False)
    return trial, _log_posterior(trial) - _log_posterior(network)


def _log_posterior(network: Network) -> float:
    return network.biases()[1] + network.log_prior_of(network.noises)


def _rerun(network: Network, faults: Sequence[Fault], typical: Typical) -> tuple[Network, float]:
    """Return the network with some faults, its objects fitted afresh, and the log odds of that."""
    calibration, sensors = network.calibration, {fault.sensor for fault in faults}
    for fault in faults:
        calibration = fault.applied(calibration)
    trial = network.under(calibration)
    # An orbit that was bent to fit the fault may be far off, and a level may have been raised.
    bent = [fit for fit in _seeing(network, sensors) if not fit.settled or _is_bent(fit)]
    lowered = _lowered(network, sensors)
    if lowered:
        trial.set_noises(lowered)
    is_gross = any(
        abs(size) > _GROSS_SIGMAS * typical[fault.sensor].get(kind, 0.0)
        for fault in faults
        for kind, size in zip(fault.kinds, fault.sizes, strict=True)
    )
    trial.start([fit.subject for fit in bent if is_gross or not fit.settled], learning=False)
    trial.improve(thorough=True, only={fit.subject.id for fit in bent if not is_gross})
    trial.learn()
    trial.improve(thorough=False)
    before, after = ({fit.subject.id for fit in one.sound} for one in (network, trial))
    if before != after:
        return trial, math.copysign(2 * _CONVINCING, len(after) - len(before) - 0.5)
    gained = _log_posterior(trial) - _log_posterior(network)
    return trial, gained + sum(fault.log_prior for fault in faults)
