"""One way through for every numerical method: start, diagnose, solve, account for each object."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.diagnosis.sensors import Fault
from orbfuse_fusion.estimation.fit.account import RIVAL_SHARE, Account, account_for, kept_prior
from orbfuse_fusion.estimation.fit.biases import bias_estimates, promoted, reported
from orbfuse_fusion.estimation.fit.faults import with_faults
from orbfuse_fusion.estimation.fit.final import Final, finalised
from orbfuse_fusion.estimation.fit.network import Network, prior_of
from orbfuse_fusion.estimation.inputs import Campaign
from orbfuse_fusion.estimation.numerical.smoother import Gaussian, Posterior, Smoothed, System
from orbfuse_fusion.estimation.numerical.subject import (
    NO_REFERENCE,
    Subject,
    about_the_tracking,
    lay_out,
)
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.settings import Method, Options
from orbfuse_fusion.estimation.results import (
    BiasEstimate,
    ObjectResult,
    Residuals,
    spread_residuals,
)
from orbfuse_fusion.estimation.uskf.filter import Filter, Record
from orbfuse_fusion.measurements.biases import BIASES, amount
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.sensors import BiasKind

_NO_CHANCE = 1e-12
_NO_ROWS = np.empty(0, dtype=np.int64)
# Every bias may be off with a chance of a few in a hundred, before any data.
_WORTH_A_WARNING = 0.1


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Solution:
    """What a run found.

    Attributes:
        method: The solver that gave it. The batch fit stands in where the filter breaks down.
    """

    method: Method
    objects: Mapping[str, ObjectResult]
    residuals: Residuals
    calibration: Calibration
    biases: Mapping[str, Mapping[BiasKind, BiasEstimate]]
    warnings: tuple[Problem, ...]


@dataclass(frozen=True, slots=True, eq=False)
class _Solved:
    method: Method
    accounts: dict[str, Account]
    calibration: Calibration
    records: list[Record]


class _Run(NamedTuple):
    smoothed: list[Smoothed]
    biases: Floats
    covariance: Floats
    records: list[Record]


def estimate(
    campaign: Campaign, sensors: Calibration, options: Options, *, calibrating: bool
) -> Solution:
    """Estimate all objects of a campaign as one group.

    Args:
        calibrating: Whether the sensors may be learned of and blamed, or are as given.
    """
    table, geometry = campaign.measurements, campaign_geometry(campaign)
    rows_of = table.rows_by_object()
    subjects, refused = _subjects(campaign, geometry, rows_of, options)
    network, doubts = Network(sensors, table.sensors), list[Fault]()
    network.start(subjects.values(), learning=calibrating)
    if calibrating:
        network.learn()
    network.improve(thorough=True)
    if calibrating:
        network.learn()
        network.improve(thorough=False)
        network, doubts = with_faults(network, table, options)
    likely = network.calibration
    rivals = network.doubt()
    for fault in doubts:
        network = network.under(fault.applied(network.calibration, chance := _chance(fault)))
        likely = fault.applied(likely, chance if chance > 0.5 else _NO_CHANCE)

    finals, unscented = [], options.method == "uskf"
    for fit, biases in list(network.in_turn()):
        name, likeliest = fit.subject.id, replace(fit.explanation, biases=biases)
        with network.guarded(fit):
            if fit.settled:
                finals.append(finalised(fit, likeliest, rivals[name], unscented=unscented))
            else:
                refused[name] = "The fit did not converge"
    refused |= {name: problem.cause for name, problem in network.failed.items()}
    finals.sort(key=lambda final: final.fit.subject.id)
    while True:
        solved = _solve(network, prior_of(likely), finals, options, calibrating)
        bad = {
            name: a.result.reason
            for name, a in solved.accounts.items()
            if a.result.status == "kept_prior"
        }
        if not bad:
            break
        # What has no orbit has no say in the sensors either.
        refused |= bad
        finals = [final for final in finals if final.fit.subject.id not in bad]

    accounts = solved.accounts
    for name, reason in refused.items():
        rows = rows_of.get(name, _NO_ROWS)
        own = table.take(rows), geometry.take(rows)
        accounts[name] = kept_prior(
            campaign.priors[name], *own, campaign.environment, reason, subjects.get(name)
        )
    accounts = dict(sorted(accounts.items()))
    return Solution(
        method=solved.method,
        objects={name: account.result for name, account in accounts.items()},
        residuals=spread_residuals(
            table, [(rows_of.get(name, _NO_ROWS), a.residuals) for name, a in accounts.items()]
        ),
        calibration=replace(solved.calibration, group=tuple(accounts)),
        biases=bias_estimates(solved.calibration, network.calibration, finals, solved.records),
        warnings=(
            *(w for account in accounts.values() for w in account.warnings),
            *(_doubt_warning(fault) for fault in doubts if _chance(fault) > _WORTH_A_WARNING),
        ),
    )


def _subjects(
    campaign: Campaign, geometry: Geometry, rows_of: Mapping[str, Ints], options: Options
) -> tuple[dict[str, Subject], dict[str, str]]:
    """Prepare every object that has data, and say why any cannot be."""
    table, subjects, refused = campaign.measurements, {}, {}
    for name in sorted(rows_of.keys() | campaign.references.keys() & campaign.priors.keys()):
        rows = rows_of.get(name, _NO_ROWS)
        reference = about_the_tracking(campaign.references.get(name, NO_REFERENCE), table.tai_ns)
        try:
            subjects[name] = lay_out(
                *(campaign.priors[name], table.take(rows), geometry.take(rows), reference),
                campaign.environment,
                options,
            )
        except OrbfuseError as error:
            refused[name] = str(error.problem).rstrip(".")
    return subjects, refused


def _solve(
    network: Network, likely: Gaussian, finals: Sequence[Final], options: Options, calibrating: bool
) -> _Solved:
    """Run the last solver: on the likeliest causes for values, and on all for covariances.

    Args:
        likely: The biases' prior, without the faults that are less likely than not.
    """
    places, calibration = [final.fit.places for final in finals], network.calibration
    likeliest, doubted = [f.likeliest for f in finals], [f.system for f in finals]
    best = network.prior.given(network.normal(zip(likeliest, places, strict=True)))[0]
    if calibrating:
        calibration = promoted(calibration, best, network.sensors, options)
    considered = np.array([bias.mode == "consider" for bias in calibration.biases], dtype=np.bool_)

    def run(systems: Sequence[System], prior: Gaussian, method: Method) -> _Run:
        if method == "uskf":
            found = Filter(systems, places, prior, considered, smoothing=True)
            return _Run(found.smoothed(), *found.biases, found.records)
        # The batch fit takes its evidence from a filter that considers nothing.
        found = Filter(systems, places, prior, considered & False, smoothing=False)
        pairs = list(zip(systems, places, strict=True))
        biases = prior.given(network.normal(pairs))[0]
        smoothed = [Posterior(system, biases.part(own)).smoothed() for system, own in pairs]
        return _Run(smoothed, biases.mean, biases.covariance, found.records)

    def both(method: Method) -> tuple[Method, _Run, _Run]:
        narrow = run(likeliest, likely, method)
        is_sure = likeliest == doubted and np.array_equal(likely.root, network.prior.root)
        return method, narrow, narrow if is_sure else run(doubted, network.prior, method)

    try:
        method, narrow, wide = both(options.method)
    except np.linalg.LinAlgError:
        method, narrow, wide = both("batch")
    apart = wide.biases - narrow.biases
    found = reported(
        calibration, narrow.biases, wide.covariance + RIVAL_SHARE * np.outer(apart, apart)
    )
    moved = found.values - calibration.values
    accounts = {
        final.fit.subject.id: account_for(final, own, widened, record, moved[final.fit.places])
        for final, own, widened, record in zip(
            finals, narrow.smoothed, wide.smoothed, narrow.records, strict=True
        )
    }
    return _Solved(method, accounts, found, narrow.records)


def _chance(fault: Fault) -> float:
    return float(1 / (1 + np.exp(-fault.log_odds)))


def _doubt_warning(fault: Fault) -> Problem:
    kind, size = fault.kinds[0], float(np.linalg.norm(fault.sizes))
    what = {"step": "have stepped by", "drift": "drift in a day by"}.get(fault.change, "be off by")
    name = "position" if len(fault.kinds) > 1 else BIASES[kind].name
    return Problem(
        reason="CAUSE_IN_DOUBT",
        cause=(
            f"The {name} of {fault.sensor} may {what} {amount(kind, float(f'{size:.2g}'))} "
            f"({_chance(fault):.0%}), or the objects that it sees are the cause; "
            "the covariances cover both"
        ),
        remedy="Have it track an object with a reference ephemeris",
        sensor_id=fault.sensor,
    )
