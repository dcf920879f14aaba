"""A batch of TDM records as rows of the measurement table. CCSDS 503.0-B-2, sections 3.3 to 3.5."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds import Epochs, MessageError, OrbfuseError, Problem
from orbfuse_ccsds.messages.tdm import DATA_KEYWORDS
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.constants import SPEED_OF_LIGHT_M_S
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.exchange import directions
from orbfuse_fusion.exchange.batches import Batch
from orbfuse_fusion.exchange.epochs import times_of
from orbfuse_fusion.exchange.fill_values import fill_values
from orbfuse_fusion.exchange.ionosphere import describe_link, ionosphere_doubts
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.exchange.side_data import ELECTRONS, MOST_TECU, WEATHER, correction, is_weather
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable, Quality, SignalPath, TimeTag

# What the priors expect of each row's first component, shape (n,); NaN where there is no prior.
Predictor = Callable[[Measurements], Floats]

_SHARE_TO_MIDDLE = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
_FREQUENCIES = [name for name in DATA_KEYWORDS if name.startswith("RECEIVE_FREQ")]
# No mount winds further.
_MOST_ANGLE_DEG = 720.0
_LONGEST_INTERVAL_S, _LONGEST_DELAY_S = 3600.0, 10.0
# For a sensor that declares no noise: its column, the value taken, and that value's unit in SI.
_DEFAULT_SIGMAS = {
    Observable.RADEC: ("angle_sigma_arcsec", 10.0, ARCSECOND_RAD),
    Observable.AZEL: ("angle_sigma_arcsec", 100.0, ARCSECOND_RAD),
    Observable.RANGE: ("range_sigma_m", 50.0, 1.0),
    Observable.RANGE_RATE: ("range_rate_sigma_m_s", 5.0, 1.0),
}
_DEFAULT_LASER_SIGMA_M = 0.1


@dataclass(frozen=True, slots=True, eq=False)
class Reported:
    """Rows of one observable whose ranges and rates still stand as the sensor counts them.

    Attributes:
        whole_path: The format itself says that they are of the whole path, receding positive.
        modulus_m: What a range is ambiguous by, or zero.
        delay_m: What electronics add to the whole path.
    """

    table: Measurements
    whole_path: bool = True
    modulus_m: float = 0.0
    delay_m: float = 0.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Context:
    """What all batches of a job share."""

    object_ids: tuple[str, ...]
    sensors: tuple[Sensor, ...]
    sources: tuple[str, ...]
    earth: Earth
    predict: Predictor
    ledger: Ledger


class Converter:
    """Turns one batch into rows, and accounts for each record that gives none."""

    def __init__(self, batch: Batch, context: Context) -> None:
        self._batch, self._context = batch, context
        self._metadata, self._sensor = batch.segment.metadata, context.sensors[batch.sensor]
        wavelength_nm = batch.notes.wavelength_nm
        self._wavelength_m = wavelength_nm * 1e-9 if wavelength_nm else self._sensor.wavelength_m

    def rows(self) -> Iterator[Reported]:
        """Yield the rows of each observable that the batch has."""
        batch = self._batch
        kinds = (
            (self._angles, ("ANGLE_1", "ANGLE_2")),
            (self._ranges, ("RANGE",)),
            (self._instantaneous_rates, ("DOPPLER_INSTANTANEOUS",)),
            (self._integrated_rates, ("DOPPLER_INTEGRATED",)),
            (self._frequencies, ("RECEIVE_FREQ", f"RECEIVE_FREQ_{batch.parties.indices[-1]}")),
        )
        for convert, keywords in kinds if self._metadata.path else kinds[:-1]:
            records = batch.records(*keywords)
            if len(records := records if "ANGLE_1" in keywords else self._unfilled(records)):
                try:
                    # An absurd value may overflow here; it is left out once the table stands.
                    with np.errstate(all="ignore"):
                        reported = convert(records)
                except OrbfuseError as error:
                    fault = error.problem
                    self._leave_out(records, fault.reason, fault.cause, fault.remedy)
                else:
                    self._warn_of_ionosphere(reported.table)
                    yield reported
        if self._metadata.data_quality == "DEGRADED":
            cause = f"{self._sensor.id} marks its data DEGRADED; they are used at their usual sigma"
            self._warn("DATA_DEGRADED", cause, "Raise the sigma, or leave the file out")
        self._warn_of_unapplied()
        records = batch.records(ELECTRONS)
        self._leave_out(
            records[~((batch.value[records] >= 0) & (batch.value[records] <= MOST_TECU))],
            "STEC_UNPHYSICAL",
            f"STEC lies outside 0 to {MOST_TECU:g}",
            "Write it in TECU",
        )
        for keyword, (_, low, high) in WEATHER.items():
            records = batch.records(keyword)
            self._leave_out(
                records[~is_weather(keyword, batch.value[records])],
                "WEATHER_UNPHYSICAL",
                f"{keyword} lies outside {low:g} to {high:g}",
                "Write pressure in hPa, temperature in K and humidity in per cent",
            )

    def _warn_of_ionosphere(self, table: Measurements) -> None:
        if len(table) and not table.is_angle[0]:
            for reason, cause, remedy in ionosphere_doubts(table, self._context.earth):
                self._warn(reason, cause, remedy)

    def _warn_of_unapplied(self) -> None:
        metadata, name = self._metadata, self._sensor.id
        share = _SHARE_TO_MIDDLE.get(metadata.integration_ref or "", 0.0)
        if (shift_s := share * (metadata.integration_interval_s or 0.0)) and not len(
            self._batch.records("DOPPLER_INTEGRATED", *_FREQUENCIES)
        ):
            cause = (
                f"INTEGRATION_REF moves only counted Doppler, so the tags of {name} are not moved "
                f"by {shift_s:g} s"
            )
            self._warn("KEYWORD_UNAPPLIED", cause, "Tag a mean at the middle of its interval")
        yearly_deg = metadata.correction_aberration_yearly_deg
        size_deg = abs(yearly_deg or metadata.correction_aberration_diurnal_deg or 0.0)
        if size_deg and metadata.angle_type not in ("RADEC", None):
            cause = (
                f"CORRECTION_ABERRATION has no direction, so up to {3600 * size_deg:.1f}″ "
                f"may stay in the {metadata.angle_type} of {name}"
            )
            self._warn("KEYWORD_UNAPPLIED", cause, "Give the mount's own readings, or RADEC")

    def _unfilled(self, records: Ints, second: Ints | None = None) -> Ints:
        """Return the records that are no fill. A pair of angles has to be fill in both."""
        member, values = self._batch.member[records], self._batch.value[records]
        fill = fill_values(member, values)
        if second is not None:
            fill |= fill_values(member, self._batch.value[second])
            fill &= values == self._batch.value[second]
            fill |= np.abs(values) > _MOST_ANGLE_DEG
        if fill.any():
            cause = f"{self._sensor.id} writes {values[fill][0]:.10g} as a fill value"
            self._leave_out(records[fill], "FILL_VALUE", cause, "Omit records that have no signal")
        return records[~fill]

    def _angles(self, records: Ints) -> Reported:
        batch, metadata = self._batch, self._metadata
        kinds = batch.records("ANGLE_1"), batch.records("ANGLE_2")
        paired = directions.pairs(batch.member, batch.tai_ns, *kinds)
        kept = np.isin(paired[0], self._unfilled(*paired))
        first, second = paired[0][kept], paired[1][kept]
        added = metadata.correction_angle_1_deg, metadata.correction_angle_2_deg
        degrees = np.column_stack([batch.value[first], batch.value[second]])
        angles = np.radians(degrees + [self._correction(value) for value in added])
        if metadata.angle_type == "RADEC":
            table = self._celestial(first, angles)
        else:
            local = directions.azimuth_and_elevation(metadata.angle_type, angles)
            table = self._table(first, Observable.AZEL, local)
        self._state_sigmas(table)
        self._to_antenna(table)
        if len(records) > 2 * len(kept):
            self._leave_out(
                np.setdiff1d(records, paired),
                "ANGLE_UNPAIRED",
                "An angle has no second angle at its time",
                "Give ANGLE_1 and ANGLE_2 the same time tag",
            )
        if batch.parties.path == SignalPath.UPLINK:
            cause = (
                f"PATH leads away from {self._sensor.id}, but its angles are taken as seen there"
            )
            self._warn("PATH_REVERSED", cause, "Write PATH from the object to the sensor")
            table.tag[:] = TimeTag.RECEIVE
        if batch.parties.path == SignalPath.UPLINK or metadata.path is None:
            table.path[:] = SignalPath.DOWNLINK
        return Reported(table)

    def _state_sigmas(self, table: Measurements) -> None:
        """Give each position what its observer states of it.

        The sensors file speaks for the sensor's usual positions, and not for one called worse.
        """
        notes = self._batch.notes
        if not notes.sigmas_at or not len(table):
            return
        times = times_of(
            Epochs.of(one.epoch for one in notes.sigmas_at), self._metadata.time_system
        )
        own = {time: one[1:] for time, one in zip(times.tolist(), notes.sigmas_at, strict=True)}
        worst = notes.angle_sigma_arcsec or 0.0, notes.time_sigma_s or 0.0
        stated = np.array([own.get(time, worst) for time in table.tai_ns.tolist()])
        sigmas, table.time_sigma_s[:] = stated[:, 0] * ARCSECOND_RAD, stated[:, 1]
        if self._sensor.angle_sigma_rad:
            sigmas = np.maximum(sigmas * (sigmas > np.median(sigmas)), table.sigma)
        table.sigma[sigmas > 0] = sigmas[sigmas > 0]

    def _celestial(self, records: Ints, angles_rad: Floats) -> Measurements:
        metadata, sensor, earth = self._metadata, self._sensor, self._context.earth
        if metadata.reference_frame is None:
            cause = f"The RADEC of {sensor.id} names no frame; EME2000 is taken"
            self._warn("ANGLE_FRAME_ASSUMED", cause, "Add REFERENCE_FRAME")
        tai_ns, frame = self._batch.tai_ns[records], metadata.reference_frame or "EME2000"
        angles = directions.celestial_angles(frame, angles_rad, tai_ns, earth)
        # An aberration correction is a bare number, so it can only serve as a flag.
        applied = metadata.corrections_applied == "YES"
        if metadata.correction_aberration_diurnal_deg and applied:
            angles = directions.without_diurnal_aberration(angles, tai_ns, sensor, earth)
        angles[np.cos(angles_rad[:, 1]) < -1e-12] = np.nan  # A declination beyond a pole.
        table = self._table(records, Observable.RADEC, angles)
        flagged = bool(metadata.correction_aberration_yearly_deg)
        table.stellar[:] = not applied if flagged else sensor.angle_reduction == "stellar"
        return table

    def _ranges(self, records: Ints) -> Reported:
        metadata = self._metadata
        if metadata.range_units == "RU":
            cause = "Ranges in RU cannot be converted: the unit is a private agreement"
            raise MessageError("RANGE_UNITS_UNSUPPORTED", cause, "Give RANGE in km or s")
        unit_m = SPEED_OF_LIGHT_M_S if metadata.range_units == "s" else 1e3
        values = self._batch.value[records] + self._correction(metadata.correction_range)
        sent, aboard, received = self._delays_s()
        return Reported(
            self._radiometric(records, Observable.RANGE, values * unit_m),
            # A CRD file, which gives its wavelength, always holds the time of flight.
            whole_path=metadata.range_units == "s" and self._batch.notes.wavelength_nm is not None,
            modulus_m=abs(metadata.range_modulus or 0.0) * unit_m,
            delay_m=(sent + aboard + received) * SPEED_OF_LIGHT_M_S,
        )

    def _instantaneous_rates(self, records: Ints) -> Reported:
        rates = self._batch.value[records] + self._correction(
            self._metadata.correction_doppler_km_s
        )
        return Reported(self._radiometric(records, Observable.RANGE_RATE, rates * 1e3), False)

    def _integrated_rates(self, records: Ints) -> Reported:
        if self._metadata.integration_interval_s is None:
            cause = f"The DOPPLER_INTEGRATED of {self._sensor.id} is taken as instantaneous"
            self._warn("INTERVAL_MISSING", cause, "Add INTEGRATION_INTERVAL and INTEGRATION_REF")
        return Reported(self._averaged(self._instantaneous_rates(records).table), False)

    def _frequencies(self, records: Ints) -> Reported:
        """Return rates of the whole path: c (1 - received / (turnaround × transmitted))."""
        batch, metadata = self._batch, self._metadata
        doppler = batch.records("DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED")
        if self._correction(metadata.correction_doppler_km_s) and not len(doppler):
            cause = (
                f"CORRECTION_DOPPLER = {metadata.correction_doppler_km_s:g} is still to be applied "
                "to frequencies, where it may mean km/s, as in the standard, or Hz"
            )
            raise MessageError("CORRECTION_AMBIGUOUS", cause, "Give Hz as CORRECTION_RECEIVE")
        table = self._averaged(self._radiometric(records, Observable.RANGE_RATE, 0.0))
        sent_hz = self._sent_hz(records, table)
        table.frequency_hz[:] = sent_hz
        numerator, denominator = metadata.turnaround_numerator, metadata.turnaround_denominator
        if len(batch.parties.indices) == 3 and numerator and denominator:
            sent_hz = sent_hz * numerator / denominator
        added_hz = batch.value[records] + self._correction(metadata.correction_receive_hz)
        shift_hz = (sent_hz - (metadata.freq_offset_hz or 0.0)) - added_hz
        table.value[:, 0] = SPEED_OF_LIGHT_M_S * shift_hz / sent_hz
        self._leave_out(
            records[np.isnan(sent_hz)],
            "CARRIER_UNKNOWN",
            f"The frequencies that {self._sensor.id} received have no transmitted frequency",
            "Add TRANSMIT_FREQ records, or give frequency_hz in the sensors file",
        )
        return Reported(table.take(~np.isnan(sent_hz)))

    def _sent_hz(self, records: Ints, table: Measurements) -> Floats:
        batch = self._batch
        sender = (
            self._context.sensors[batch.transmitter] if batch.transmitter >= 0 else self._sensor
        )
        sent_hz = np.full(len(records), sender.frequency_hz or self._sensor.frequency_hz or np.nan)
        sent_hz += self._correction(self._metadata.correction_transmit_hz)
        for member, rows in batch.by_member(records):
            if uplink := member.side_data.uplink(member.segment, batch.parties.indices[0]):
                emitted_ns = table.tai_ns[rows]
                if not uplink.is_constant and self._metadata.timetag_ref != "TRANSMIT":
                    emitted_ns = emitted_ns - self._flight_ns(table.take(rows))
                sent_hz[rows] = uplink.at(emitted_ns)
        return sent_hz

    def _flight_ns(self, table: Measurements) -> Ints:
        ranges = dataclasses.replace(table, observable=np.full(len(table), int(Observable.RANGE)))
        legs = np.where(table.path == SignalPath.TWO_WAY, 2, 1)
        flight_s = legs * np.nan_to_num(self._context.predict(ranges)) / SPEED_OF_LIGHT_M_S
        return np.asarray(np.rint(flight_s * 1e9), dtype=np.int64)

    def _averaged(self, table: Measurements) -> Measurements:
        """Move the tags to the middle of the integration interval."""
        interval_s, place = self._metadata.integration_interval_s, self._metadata.integration_ref
        if not interval_s:
            return table
        if place is None or not 0 < interval_s <= _LONGEST_INTERVAL_S:
            cause = f"The integration interval of {interval_s:g} s cannot be placed in time"
            remedy = "Give INTEGRATION_REF = START, MIDDLE or END, and an interval under an hour"
            raise MessageError("INTERVAL_UNPLACED", cause, remedy)
        table.tai_ns[:] += round(_SHARE_TO_MIDDLE[place] * interval_s * 1e9)
        table.interval_s[:] = interval_s
        return table

    def _delays_s(self) -> tuple[float, float, float]:
        """Return the delays of the sender, of a transponder and of the receiver."""
        sending, receiving = self._metadata.transmit_delays_s, self._metadata.receive_delays_s
        first, *between, last = self._batch.parties.indices
        aboard = sum(sending.get(index, 0.0) + receiving.get(index, 0.0) for index in between)
        delays = sending.get(first, 0.0), aboard, receiving.get(last, 0.0)
        if not sum(map(abs, delays)) <= _LONGEST_DELAY_S:
            cause = f"The delays add up to {sum(delays):g} s"
            raise MessageError("DELAY_UNPHYSICAL", cause, "Write each delay in seconds")
        return delays

    def _radiometric(
        self, records: Ints, observable: Observable, values: Floats | float
    ) -> Measurements:
        if self._metadata.path is None:
            cause = f"A segment of {self._sensor.id} has no PATH; there and back is taken"
            self._warn("PATH_ASSUMED", cause, "Add MODE = SEQUENTIAL and PATH")
        table = self._to_antenna(self._table(records, observable, values))
        describe_link(table, self._batch, records)
        return table

    def _to_antenna(self, table: Measurements) -> Measurements:
        """Move the tags past the electronics. A transponder acts at the middle of its delay."""
        sent, aboard, received = self._delays_s()
        at_transmission = self._metadata.timetag_ref == "TRANSMIT"
        shift_s = sent + aboard / 2 if at_transmission else -received - aboard / 2
        table.tai_ns[:] += round(shift_s * 1e9)
        return table

    def _table(self, records: Ints, observable: Observable, values: Floats | float) -> Measurements:
        batch, context = self._batch, self._context
        pressure_pa, temperature_k, humidity = self._weather(records, observable)
        return Measurements.build(
            object_ids=context.object_ids,
            sensors=context.sensors,
            sources=context.sources,
            tai_ns=batch.tai_ns[records],
            observable=observable,
            value=values,
            sigma=self._sigma(observable),
            object=batch.object[records],
            sensor=batch.sensor,
            path=batch.parties.path,
            transmitter=batch.transmitter,
            tag=TimeTag.TRANSMIT if self._metadata.timetag_ref == "TRANSMIT" else TimeTag.RECEIVE,
            atmosphere_removed=self._sensor.atmosphere_removed or batch.notes.troposphere_applied,
            centre_of_mass_removed=batch.notes.centre_of_mass_applied,
            wavelength_m=self._wavelength_m or np.nan,
            pressure_pa=pressure_pa,
            temperature_k=temperature_k,
            humidity=humidity,
            time_sigma_s=batch.notes.time_sigma_s or 0.0,
            quality=Quality[self._metadata.data_quality or "UNSTATED"],
            source=batch.source[records],
            line=batch.line[records],
        )

    def _weather(self, records: Ints, observable: Observable) -> Floats:
        batch, weather = self._batch, np.full((len(WEATHER), len(records)), np.nan)
        if observable == Observable.RADEC:
            return weather
        own = len(batch.records(*WEATHER))
        for member, rows in batch.by_member(records):
            side_data, site = member.side_data, member.parties.receiver
            if own or side_data.has_weather_apart(site):
                tai_ns = batch.tai_ns[records[rows]]
                weather[:, rows] = [
                    side_data.weather(member.segment, site, k, tai_ns) for k in WEATHER
                ]
        return weather

    def _sigma(self, observable: Observable) -> float:
        sensor, angle = self._sensor, self._sensor.angle_sigma_rad
        if declared := (angle, angle, sensor.range_sigma_m, sensor.range_rate_sigma_m_s)[
            observable
        ]:
            return declared
        column, sigma, unit = _DEFAULT_SIGMAS[observable]
        if unit == ARCSECOND_RAD and self._batch.notes.angle_sigma_arcsec:
            return self._batch.notes.angle_sigma_arcsec * unit
        if observable == Observable.RANGE and self._wavelength_m:
            sigma = _DEFAULT_LASER_SIGMA_M
        cause = f"The sensor {sensor.id} declares no {column}; {sigma:g} is taken"
        self._warn(
            "SIGMA_ASSUMED", cause, "Give it in the sensors file: every covariance rests on it"
        )
        return sigma * unit

    def _correction(self, value: float | None) -> float:
        if value and self._metadata.corrections_applied is None:
            cause = "A correction is given, but not whether it is in the data already"
            raise MessageError("CORRECTION_AMBIGUOUS", cause, "Add CORRECTIONS_APPLIED = YES or NO")
        return correction(self._batch.segment, value)

    def _warn(self, reason: str, cause: str, remedy: str) -> None:
        source, line = self._context.sources[self._batch.source[0]], self._batch.segment.line
        problem = Problem(reason=reason, cause=cause, remedy=remedy, source=source, line=line)
        self._context.ledger.warn(dataclasses.replace(problem, sensor_id=self._sensor.id))

    def _leave_out(self, records: Ints, reason: str, cause: str, remedy: str) -> None:
        if len(records):
            source = self._context.sources[self._batch.source[records[0]]]
            line = int(self._batch.line[records[0]]) or None
            problem = Problem(reason=reason, cause=cause, remedy=remedy, source=source, line=line)
            problem = dataclasses.replace(problem, sensor_id=self._sensor.id)
            self._context.ledger.leave_out(problem, len(records))


def leave_out(
    table: Measurements, rows: Bools, ledger: Ledger, reason: str, cause: str, remedy: str
) -> Measurements:
    """Return a table without some rows, which the ledger accounts for."""
    if not rows.any():
        return table
    first = rows.argmax()
    source, line = table.sources[table.source[first]], int(table.line[first]) or None
    problem = Problem(reason=reason, cause=cause, remedy=remedy, source=source, line=line)
    ledger.leave_out(problem, int(rows.sum()))
    return table.take(~rows)
