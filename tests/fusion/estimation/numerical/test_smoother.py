"""The square-root smoother against least squares with every unknown in one matrix."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag

from orbfuse_fusion.estimation.numerical.ephemeris import ephemeris
from orbfuse_fusion.estimation.numerical.smoother import Posterior
from tests.fusion.estimation import plain
from tests.fusion.estimation.plain import assert_agree


@pytest.fixture(scope="module")
def models():
    return plain.linear_models()


@pytest.fixture(scope="module", params=[0, 1], ids=["with a reference", "without"])
def dense(models, request):
    """Write each state as its mean plus a matrix times independent unknowns of unit variance.

    They are the biases', the prior's, and those of each sample's process noise.
    """
    final = models[1][request.param]
    system, arc, equations = final.system, final.model.arc, final.model.equations
    biases, size = models[0].prior.part(final.fit.places), arc.motion.size
    root, pushes = (
        np.linalg.inv(system.prior[:, :size]),
        arc.effects * final.variances[:, None] ** 0.5,
    )
    first, samples = biases.root.shape[1] + size, np.arange(len(arc.leg))

    def noise(chosen):
        return np.pad(np.hstack(pushes * chosen[:, None, None]), ((0, 0), (first, 0)))

    means, maps = [root @ system.prior[:, -1]], [noise(samples < 0)]
    maps[0][:, first - size : first] = root
    for leg, transition in enumerate(arc.transitions):
        means.append(transition @ means[-1] + arc.defects[leg])
        maps.append(transition @ maps[-1] + noise(arc.leg == leg))
    means, maps, rows = np.array(means), np.array(maps), final.model.rows
    design = np.vecmat(rows[:, :size], maps[equations.node])
    design[:, : first - size] += rows[:, size:-1] @ biases.root
    misses = rows[:, -1] - np.vecdot(rows[:, :size], means[equations.node])
    added = final.explanation.added.covariances
    blocks = [
        (covariance + added.get(piece, 0))[np.ix_(own, own)]
        for piece, (covariance, own) in enumerate(
            zip(final.model.covariances, equations.mask, strict=True)
        )
    ]
    covariance = design @ design.T + block_diag(*blocks)
    inverse = np.linalg.inv(covariance)

    def given_all(mean, mapping):
        shared = mapping @ design.T
        return mean + shared @ inverse @ misses, mapping @ mapping.T - shared @ inverse @ shared.T

    posterior = Posterior(system, biases.given(system.normal)[0])
    return SimpleNamespace(**locals())


def test_the_evidence_is_the_gaussian_density_of_all_the_residuals(dense):
    square = dense.misses @ dense.inverse @ dense.misses

    expected = -(square + np.linalg.slogdet(dense.covariance)[1]) / 2

    assert dense.system.log_evidence(dense.biases) == pytest.approx(expected, abs=1e-4)


def test_the_states_and_the_biases_are_those_of_least_squares(dense):
    means, covariances = dense.posterior.smoothed()

    own = slice(dense.size)
    for node, pair in enumerate(zip(dense.means, dense.maps, strict=True)):
        assert_agree(means[node, own], covariances[node, own, own], *dense.given_all(*pair), 1e-4)
    active, root = np.flatnonzero(dense.biases.root.any(axis=1)), dense.biases.root
    mapping = np.pad(root[active], ((0, 0), (0, dense.design.shape[1] - root.shape[1])))
    found = dense.posterior.biases.part(active)
    assert_agree(found.mean, found.covariance, *dense.given_all(0, mapping), share=1e-4)


def test_the_ephemeris_between_the_nodes_is_that_of_least_squares(dense):
    arc, samples = dense.arc, np.flatnonzero(dense.arc.seconds)[::3]

    found = ephemeris(arc, dense.final.variances, dense.posterior.smoothed(), arc.tai_ns[samples])

    for sample, state, outward, *ours in zip(samples, *arc.outward(samples), *found, strict=True):
        leg = arc.leg[sample]
        so_far = dense.noise((arc.leg == leg) & (dense.samples <= sample))
        mean = state + outward @ arc.transitions[leg] @ dense.means[leg]
        mapping = outward @ (arc.transitions[leg] @ dense.maps[leg] + so_far)
        assert_agree(*ours, *dense.given_all(mean, mapping), share=1e-4)


def test_the_score_of_each_piece_comes_from_the_inverse_of_the_whole_covariance(dense):
    scores, information = dense.posterior.pieces

    for piece, own in enumerate(dense.equations.mask):
        rows = dense.equations.index[piece, own]
        expected = (dense.inverse @ dense.misses)[rows], dense.inverse[np.ix_(rows, rows)]
        assert_agree(scores[piece, own], information[piece][np.ix_(own, own)], *expected, 1e-4)


def test_the_score_of_a_shock_is_that_of_its_effect_on_all_later_equations(dense):
    scores, roots = dense.posterior.shocks

    for leg in range(dense.equations.node.max()):
        effects = np.zeros((len(dense.means), dense.size, 6))
        effects[leg + 1] = np.eye(dense.size, 6)
        for later in range(leg + 1, len(dense.arc.transitions)):
            effects[later + 1] = dense.arc.transitions[later] @ effects[later]
        columns = np.vecmat(dense.rows[:, : dense.size], effects[dense.equations.node])
        expected = columns.T @ dense.inverse @ dense.misses, columns.T @ dense.inverse @ columns
        assert_agree(scores[leg, :6], roots[leg, :, :6].T @ roots[leg, :, :6], *expected, 1e-4)
