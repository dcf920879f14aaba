"""The one measurement model that serves every fit and the simulator.

States are GCRF, at ``geometry.tai_ns``. Biases are total values in the order of `BiasKind`;
``None`` means those that the sensors declare.
"""

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.measurements import kernels
from orbfuse_fusion.measurements.biases import SITE_KINDS
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.ionosphere import with_errors
from orbfuse_fusion.measurements.kernels import residual_lanes
from orbfuse_fusion.measurements.sensors import SITE_BIASES, BiasKind
from orbfuse_fusion.measurements.table import SignalPath

__all__ = ["elevations", "ionosphere_errors", "linearise", "predict", "residual_lanes", "residuals"]


def residuals(geometry: Geometry, states: Floats, biases: Floats | None = None) -> Floats:
    """Return observed minus computed. Angles are offsets on the sky, valid at any distance.

    Args:
        states: Shape (n, 6), or (n, lanes, 6).
        biases: Shape (n, kinds), or (n, lanes, kinds). All lanes share the first one's site.

    Returns:
        Shape (n, 2), or (n, lanes, 2). The second column of a range or a rate is zero.
    """
    biases = geometry.biases if biases is None else biases
    lanes = states if states.ndim == 3 else states[:, None]
    shape = (len(geometry), lanes.shape[1])
    out = np.empty((*shape, 2))
    biases = biases if biases.ndim == 3 else biases[:, None]
    kernels.residual_rows(
        geometry.moved(biases[:, 0, SITE_BIASES]).rows,
        _packed(lanes, (*shape, 6)),
        _packed(biases, (*shape, len(BiasKind))),
        out,
    )
    return out if states.ndim == 3 else out[:, 0]


def predict(geometry: Geometry, states: Floats, biases: Floats | None = None) -> Floats:
    """Return what the sensors would report for states (n, 6), as the table's values, (n, 2)."""
    out = np.empty((len(geometry), 2))
    kernels.computed_rows(*_arguments(geometry, states, biases), out)
    return out


def linearise(
    geometry: Geometry, states: Floats, biases: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """Return residuals (n, 2) and the computed value's partials: (n, 2, 6), (n, 2, kinds).

    An error of the site acts as the same move of the object would, but for a bistatic path, where
    it acts on one leg only.
    """
    out = np.zeros((len(geometry), 1 + 6 + len(BiasKind), 2))
    kernels.linearised_rows(*_arguments(geometry, states, biases), out)
    out[:, 7:][:, SITE_BIASES] = geometry.site_axes @ out[:, 1:4]
    if (apart := geometry.rows[:, kernels.PATH] == SignalPath.BISTATIC).any():
        some, totals = geometry.take(apart), (geometry.biases if biases is None else biases)[apart]
        for kind in SITE_KINDS:
            moved = totals + np.eye(len(BiasKind))[kind]
            out[apart, 7 + kind] = out[apart, 0] - residuals(some, states[apart], moved)
    partials = out.transpose(0, 2, 1)
    return out[:, 0].copy(), partials[:, :, 1:7].copy(), partials[:, :, 7:].copy()


def ionosphere_errors(geometry: Geometry, states: Floats) -> Floats:
    """Return what one sigma more of the ionosphere adds to each range or rate, shape (n,).

    The error is in the amount of ionosphere, and so is one draw for all the rows of a pass.
    """
    if geometry.rows.shape[1] == kernels.ROW_SIZE or not len(geometry):
        return np.zeros(len(geometry))
    denser = Geometry(geometry.tai_ns, with_errors(geometry.rows, states[:, :3]), geometry.biases)
    return np.asarray(predict(denser, states)[:, 0] - predict(geometry, states)[:, 0])


def elevations(geometry: Geometry, states: Floats) -> Floats:
    """Return the object's geometric elevation at the sensor in radians, shape (n,)."""
    sight = states[:, :3] - geometry.site_m
    sine = np.einsum("ni,ni->n", sight, geometry.up) / np.linalg.norm(sight, axis=1)
    return np.asarray(np.arcsin(np.clip(sine, -1, 1)))


def _arguments(
    geometry: Geometry, states: Floats, biases: Floats | None
) -> tuple[Floats, Floats, Floats]:
    biases = geometry.biases if biases is None else biases
    count = len(geometry)
    biases = _packed(biases, (count, len(BiasKind)))
    return geometry.moved(biases[:, SITE_BIASES]).rows, _packed(states, (count, 6)), biases


def _packed(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Give the kernels one memory layout, so one compilation, and a shape that they can trust."""
    if values.shape != shape:
        values = np.broadcast_to(values, shape)
    return np.array(values, np.float64, order="C", copy=None if values.flags.writeable else True)
