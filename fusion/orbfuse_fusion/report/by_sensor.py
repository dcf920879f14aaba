"""Every residual of a result on one pair of axes, with a colour for each sensor."""

from itertools import cycle

import numpy as np

from orbfuse_fusion.arrays import Bools
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.report.chart import BLUE, GREEN, INK, ORANGE, RED, Axis, Chart, Dots, days

_COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", INK)
_MOST_IN_LEGEND = 12


def residuals_by_sensor(residuals: Residuals, rows: Bools) -> Chart:
    """Return some rows' residuals: in their unit if they share one, and else in sigmas."""
    table = residuals.measurements
    kinds = [OBSERVABLES[Observable(kind)] for kind in np.unique(table.observable[rows])]
    values = np.where(table.components, residuals.after, np.nan)
    if len({kind.unit for kind in kinds}) == 1:
        values, label = values / kinds[0].size, f"Residual ({kinds[0].unit.replace('_', '/')})"
    else:
        values, label = values / table.sigma[:, None], "Residual (sigmas of noise)"
    kept = np.abs(values[rows & residuals.used])
    edge = 1.15 * kept[np.isfinite(kept)].max(initial=0) or np.inf

    x, y = np.repeat(days(table.tai_ns)[:, None], 2, axis=1), values.clip(-edge, edge)
    sensors, marks = np.unique(table.sensor[rows]), []
    for index, colour in zip(sensors, cycle(_COLOURS)):
        shown = (rows & residuals.used & (table.sensor == index))[:, None] & np.isfinite(y)
        name = table.sensors[index].id if len(sensors) <= _MOST_IN_LEGEND else ""
        marks.append(Dots(x[shown], y[shown], colour, size=3, label=name))
    if (shown := (rows & ~residuals.used)[:, None] & np.isfinite(y)).any():
        marks.append(Dots(x[shown], y[shown], RED, "x", 4.5, "Rejected"))
    return Chart(Axis.of_time(x[rows, 0]), Axis.around(label, y[rows]), marks)
