"""``orbfuse.Orbit`` and ``orbfuse.load``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from orbfuse._api._arguments import all_tai_ns, checked
from orbfuse._api._display import Columns, axes_or_new, html_table, text_table
from orbfuse._api._files import load_environment, load_messages, load_settings
from orbfuse._api._fit import Fit, parsed
from orbfuse._api._states import RTN, States, in_time_order
from orbfuse._times import Times, as_datetime64
from orbfuse._values import Config, Data, Role
from orbfuse_ccsds import Message, Oem, Omm, Opm, OrbfuseError, Problem, write
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import to_keplerian
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.frames import frame_name
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.epochs import utc_epochs
from orbfuse_fusion.exchange.identity import orbit_labels
from orbfuse_fusion.exchange.ocm_messages import to_ocms
from orbfuse_fusion.exchange.orbit_messages import to_oem, to_omm, to_opm, to_tle
from orbfuse_fusion.jobs import propagate
from orbfuse_fusion.jobs.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Format = Literal["tle", "omm", "opm", "oem", "ocm"]

_ANGLES = ("inclination", "ascending_node", "argument_of_perigee", "true_anomaly")
# An OMM's epoch is rounded to the microsecond, and so is a `datetime`.
_SAME_TIME_NS = 1000


class Orbit:
    """One object's orbit, from `load`, `Result.orbit` or `Client.load`.

    A TLE moves by SGP4, and an ephemeris is interpolated. A single state, or an ephemeris beyond
    its ends, is integrated numerically.

    Attributes:
        object_id: Its catalogue number where one is known, else another of its names.
        name: Its common name, or empty.
        warnings: What was in doubt when it was read or fitted.
    """

    def __init__(
        self,
        prior: Prior,
        origin: Sequence[Message] | Fit,
        settings: Settings,
        environment: Environment,
        warnings: Sequence[Problem],
    ) -> None:
        self.object_id, self.name = prior.identity.id, prior.identity.name
        self.warnings = tuple(dict.fromkeys(warnings))
        self._prior, self._origin = prior, origin
        self._settings, self._environment = settings, environment
        self._products: dict[str, str] = {}
        # The table has the covariances, even of an orbit that moves by SGP4.
        if isinstance(origin, Fit):
            self._table, self._epoch_tai_ns = origin.table, origin.epoch_tai_ns
        else:
            self._table = table = prior.ephemeris
            self._epoch_tai_ns = table.first_tai_ns if table else prior.epoch_tai_ns

    @property
    def epoch(self) -> Any:
        """In UTC, as ``datetime64``: the end of a fit's tracking, or an ephemeris's start."""
        return as_datetime64(utc_epochs([self._epoch_tai_ns]))[0]

    @property
    def span(self) -> tuple[Any, Any] | None:
        """The first and the last time of its ephemeris, likewise; ``None`` if it has none."""
        if self._table is None:
            return None
        first, last = as_datetime64(utc_epochs([self._table.first_tai_ns, self._table.last_tai_ns]))
        return first, last

    @property
    def tle(self) -> str:
        """Its TLE. If it came with none, one is fitted to it."""
        return self.product("tle")

    @checked
    def at(self, times: Times, frame: str = "EME2000") -> States:
        """Return the states at one time or many.

        Args:
            frame: Such as ``EME2000``, ``GCRF``, ``ITRF`` or ``TEME``; or ``RTN``, for the
                orbit's own radial, transverse and normal axes.
        """
        return self._at(all_tai_ns(times), frame)

    @checked
    def elements(self, times: Times = None, frame: str = "EME2000") -> Columns:
        """Return the osculating Keplerian elements as columns, by default at the epoch."""
        states = self.at(self.epoch if times is None else times, frame)
        if states.frame in (RTN, "ITRF", "TIRS"):
            cause = f"The frame {frame} turns, so elements have no meaning in it"
            raise OrbfuseError("FRAME_UNSUPPORTED", cause, "Use EME2000, GCRF, TEME or TOD")
        axis_m, eccentricity, *angles = to_keplerian(
            np.hstack([states.position_m, states.velocity_m_s])
        ).T
        return {
            "time_utc": states.time_utc,
            "semi_major_axis_m": axis_m,
            "eccentricity": eccentricity,
            **{f"{name}_deg": np.degrees(rad) for name, rad in zip(_ANGLES, angles, strict=True)},
        }

    @checked
    def product(self, format: Format) -> str:
        """Return its TLE, OMM, OPM, OEM or OCM as text. An OEM that it lacks spans a day."""
        if format not in self._products:
            written = self._origin.product(format) if isinstance(self._origin, Fit) else None
            self._products[format] = written or self._made(format)
        return self._products[format]

    def plot_uncertainty(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the radial, along-track and cross-track sigmas over its ephemeris."""
        from orbfuse_fusion.report import canvas, plots

        known = [s.covariance_tai_ns for s in self._table.segments] if self._table else []
        tai_ns = np.concatenate([np.empty(0, np.int64), *(t for t in known if t is not None)])
        if not len(tai_ns) or (covariance := self._at(tai_ns, RTN).covariance) is None:
            cause = f"The orbit of {self.object_id} has no ephemeris with covariances"
            raise OrbfuseError("COVARIANCE_MISSING", cause, "Use an orbit of `fuse` or `refine`")
        sigmas_m = np.sqrt(np.einsum("nii->ni", covariance[:, :3, :3]))
        until = self._epoch_tai_ns if self._epoch_tai_ns > tai_ns[0] else None
        return canvas.paint_on(axes_or_new(ax), plots.uncertainty(tai_ns, sigmas_m, until))

    def __repr__(self) -> str:
        return text_table(*self._description())

    def _repr_html_(self) -> str:
        return html_table(*self._description(), self.warnings)

    def _description(self) -> tuple[str, Columns]:
        tai_ns = np.array([self._epoch_tai_ns])
        elements = self.elements()
        rows: dict[str, object] = {"epoch": format_utc(self._epoch_tai_ns)}
        if self._table:
            ends = (self._table.first_tai_ns, self._table.last_tai_ns)
            rows["span"] = " to ".join(format_utc(end, 0) for end in ends)
        rows["semi_major_axis_m"] = round(elements["semi_major_axis_m"][0])
        rows |= {name: float(elements[name][0]) for name in ("eccentricity", "inclination_deg")}
        if np.isfinite(variance_m2 := np.trace(self._covariances(tai_ns)[0, :3, :3])):
            rows["position_sigma_m"] = float(np.sqrt(variance_m2))
        name = f" ({self.name})" if self.name not in ("", self.object_id) else ""
        return f"Orbit of {self.object_id}{name}", {"quantity": [*rows], "value": [*rows.values()]}

    def _as_input(self, role: Role) -> Sequence[Message]:
        if role == "sensors":
            cause = "An orbit describes no sensors"
            raise OrbfuseError("ARGUMENT_INVALID", cause, "Give a table, or the result of `fuse`")
        if role == "ephemeris" and not any(isinstance(m, Oem) for m in self._messages):
            return [parsed(self.product("oem"), self._prior.source)]
        return self._messages

    def _measured_tai_ns(self, object_id: str) -> Ints:
        if isinstance(self._origin, Fit) and object_id == self.object_id:
            return self._origin.measured_tai_ns
        return np.empty(0, dtype=np.int64)

    @cached_property
    def _messages(self) -> Sequence[Message]:
        return self._origin.messages() if isinstance(self._origin, Fit) else self._origin

    def _at(self, tai_ns: Ints, frame: str) -> States:
        prior, environment = self._prior, self._environment
        frame = RTN if frame.upper() in (RTN, "RSW", "RIC") else frame_name(frame)
        if self._table is not None:
            # A `datetime` of one of its ends may fall just outside.
            clipped = tai_ns.clip(self._table.first_tai_ns, self._table.last_tai_ns)
            tai_ns = np.where(np.abs(clipped - tai_ns) < _SAME_TIME_NS, clipped, tai_ns)
        if prior.elements is not None:
            states, own = prior.elements.teme_states(tai_ns), "TEME"
        else:
            states, own = self._gcrf_states(tai_ns), "GCRF"
        segments = self._table.segments if self._table else ()
        has_some = prior.covariance is not None or any(s.covariances is not None for s in segments)
        warnings: list[Problem] = []
        if len(tai_ns):
            first, last = int(tai_ns.min()), int(tai_ns.max())
            warnings = propagate.method_of(prior, environment, first, last)[2]
            if has_some and not np.isfinite(self._covariances(np.array([first, last]))).all():
                warnings.append(self._covariance_unknown())
        covariances = self._covariances if has_some else None
        return States(tai_ns, states, (own, frame), environment.earth, covariances, tuple(warnings))

    def _gcrf_states(self, tai_ns: Ints) -> Floats:
        states, table = np.empty((len(tai_ns), 6)), self._prior.ephemeris
        inside = np.zeros(len(tai_ns), dtype=np.bool_) if table is None else table.covers(tai_ns)
        if table is not None:
            places = np.flatnonzero(inside)
            for rows in in_time_order(tai_ns[places]):
                states[places[rows]] = table.states(tai_ns[places[rows]])
        if len(beyond := tai_ns[~inside]):
            span = int(beyond.min()), int(beyond.max())
            states[~inside] = prior_trajectory(self._prior, self._environment, *span).states(beyond)
        return states

    def _covariances(self, tai_ns: Ints) -> Floats:
        """Return GCRF covariances. Carried on without process noise, they would be too small."""
        known = np.full((len(tai_ns), 6, 6), np.nan)
        if self._table is not None:
            known = self._table.covariances(tai_ns)
        elif self._prior.covariance is not None:
            known[np.abs(tai_ns - self._prior.epoch_tai_ns) < _SAME_TIME_NS] = (
                self._prior.covariance
            )
        return known

    def _covariance_unknown(self) -> Problem:
        where = "within its ephemeris" if self._table else "at its epoch"
        return Problem(
            reason="COVARIANCE_UNKNOWN",
            cause=f"The covariance of {self.object_id} is known only {where}; elsewhere it is NaN",
            remedy="A fit's ephemeris reaches as far as prediction_hours under [filter]",
            object_id=self.object_id,
        )

    def _made(self, format: Format) -> str:
        prior, earth = self._prior, self._environment.earth
        if format in ("tle", "omm") and prior.elements is None:
            from orbfuse._api.refine import refine

            fitted = refine(self._messages, config=self._settings)
            return fitted.product(self.object_id, format)
        if format == "tle" and prior.elements is not None:
            return to_tle(prior.identity, prior.elements)
        message: Message | list[Any]
        if format == "omm" and prior.elements is not None:
            covariance = self._at(np.array([prior.epoch_tai_ns]), "TEME").covariance
            known = None if covariance is None else covariance[0]
            message = to_omm(prior.identity, prior.elements, covariance=known)
        elif format == "opm":
            state = self._at(tai_ns := np.array([self._epoch_tai_ns]), "GCRF")
            states, covariances = (
                np.hstack([state.position_m, state.velocity_m_s]),
                self._covariances(tai_ns),
            )
            estimate = OrbitEstimate(
                tai_ns=tai_ns,
                states=states,
                covariances=covariances,
                epoch_index=0,
                body=prior.body,
            )
            message = to_opm(prior.identity, estimate, earth)
            if not np.isfinite(covariances).all():
                message = replace(message, covariance=None)
        elif format == "ocm":
            oem, opm = (parsed(self.product(kind), "") for kind in ("oem", "opm"))
            assert isinstance(oem, Oem) and isinstance(opm, Opm)
            message = to_ocms(oem, self._settings.ocm, self._environment, [], opm)
        elif prior.ephemeris is not None:
            message = to_oem(prior.identity, prior.ephemeris, earth)
        else:
            job = self._messages, self._settings, self._environment
            message = propagate.propagate(*job, hours=24, step_s=60).oem
        return write(message).text


@checked
def load(
    orbit: Data, object_id: str | None = None, *, config: Config = None, space_weather: Data = None
) -> Orbit:
    """Return the orbit in a TLE, OMM, OPM, OEM, OCM or any other ephemeris. Of several, the latest.

    Args:
        object_id: A number, designator or name, if there are several objects.
        config: With ``space_weather``, the forces under which a state is integrated.
    """
    settings, warnings = load_settings(config), list[Problem]()
    messages, environment = (
        load_messages(orbit, warnings),
        load_environment(settings, space_weather),
    )
    catalogue = Catalogue(messages, settings.objects, environment.earth, products=settings.products)
    name = propagate.chosen_object(catalogue, object_id, "object_id")
    prior, own = catalogue.prior(name), _of_object(messages, catalogue, name)
    return Orbit(prior, own, settings, environment, [*warnings, *catalogue.warnings])


def served_orbit(
    products: Mapping[str, str], source: str, warnings: Sequence[Problem], *, is_sgp4: bool
) -> Orbit:
    """Return the orbit of the service's products, by format."""
    environment = load_environment(settings := Settings())
    prior, fit = Fit.read(products.get, source, is_sgp4, environment.earth)
    return Orbit(prior, fit, settings, environment, warnings)


def _of_object(messages: Sequence[Message], catalogue: Catalogue, object_id: str) -> list[Message]:
    def is_own(labelled: Any) -> bool:
        return catalogue.names.id_of(orbit_labels(labelled)) == object_id

    own: list[Message] = [m for m in messages if isinstance(m, Omm | Opm) and is_own(m)]
    for oem in (message for message in messages if isinstance(message, Oem)):
        if segments := tuple(segment for segment in oem.segments if is_own(segment.metadata)):
            own.append(replace(oem, segments=segments))
    return own
