"""A geosynchronous object over days, and what its operator and a catalogue would send of it."""

from dataclasses import replace
from functools import cache

import numpy as np

import orbfuse_ccsds as ccsds
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import SECOND_NS, format_utc, parse_utc
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.estimation.tle.from_states import fit_states
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.epochs import time_of
from orbfuse_fusion.exchange.orbit_messages import to_oem, to_tle
from orbfuse_fusion.jobs.simulated_files import simulated_files
from tests.server.support import geosynchronous, read, segments_of
from tests.simulation import scenarios

NAME, START, HOUR_NS = "90002", "2024-03-20T12:00:00", 3600 * SECOND_NS
RADAR = {"kind": "radar", "angle_sigma_arcsec": 2, "range_sigma_m": 5, "height_m": 300}
RADAR |= {"step_s": 60, "track_s": 180, "revisit_s": 4 * 3600, "longitude_deg": 10}


def utc(hours):
    return format_utc(parse_utc(START) + round(hours * HOUR_NS), 0)


class History:
    """A simulation's files, by hours from the start."""

    def __init__(self, files, name=NAME):
        self.files, self.name, self.sensors = files, name, files["sensors.csv"]
        self.prior = files.get(f"priors/{name}.opm")
        truth = ccsds.read_bytes(files[f"truth/{name}.oem"]).messages
        self.truth = Catalogue(truth, {}, Earth()).prior(name).ephemeris
        self._segments = [
            ((time_of(s.records.epochs.span()[0], "UTC") - parse_utc(START)) / HOUR_NS, s)
            for s in segments_of(files)
            if name in s.metadata.participants.values()
        ]

    def tracks(self, first=-np.inf, last=np.inf):
        own = tuple(segment for hours, segment in self._segments if first <= hours < last)
        return ccsds.write(ccsds.Tdm(segments=own)).text.encode() if own else b""

    def opm(self, hours, burns=(), created=START, originator="OPERATOR"):
        """Return the true state, and some burns as (hours, m/s along the track)."""
        state = self.truth.states(parse_utc(utc(hours)))[0] / 1e3
        lines = [
            f"CCSDS_OPM_VERS = 3.0\nCREATION_DATE = {created}\nORIGINATOR = {originator}",
            f"OBJECT_NAME = {self.name}\nOBJECT_ID = {self.name}\nCENTER_NAME = EARTH",
            f"REF_FRAME = GCRF\nTIME_SYSTEM = UTC\nEPOCH = {utc(hours)}",
            *map("{} = {:.9f}".format, ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"), state),
            *["MASS = 1000"] * bool(burns),
        ]
        for at, along_m_s in burns:
            lines += [
                f"MAN_EPOCH_IGNITION = {utc(at)}\nMAN_DURATION = 0\nMAN_DELTA_MASS = -0.1",
                f"MAN_REF_FRAME = RTN\nMAN_DV_1 = 0\nMAN_DV_2 = {along_m_s / 1e3}\nMAN_DV_3 = 0",
            ]
        return "\n".join([*lines, ""]).encode()

    def oem(self, first, last, step_s=600):
        span = {"start_tai_ns": parse_utc(utc(first)), "stop_tai_ns": parse_utc(utc(last))}
        oem = to_oem(Identity(id=self.name), self.truth, Earth(), step_s=step_s, **span)
        header = replace(oem.header, originator="OPERATOR")
        return ccsds.write(replace(oem, header=header)).text.encode()

    def tle(self, hours):
        times = parse_utc(utc(hours)) - np.arange(24)[::-1] * HOUR_NS // 2
        fit = fit_states(times, self.truth.states(times), Earth(), epoch_tai_ns=int(times[-1]))
        identity = Identity(id=self.name, catalogue_number=int(self.name))
        return to_tle(identity, fit.elements).encode()

    def miss(self, opm):
        """Return an OPM's distance from the truth, and that over its sigma."""
        message = read(opm)
        tai_ns = time_of(message.state.epoch, "UTC")
        true = Earth().from_gcrf_matrix(message.metadata.ref_frame, tai_ns)[0]
        true = (true @ self.truth.states(tai_ns)[0])[:3]
        miss_m = np.linalg.norm(1e3 * np.array(message.state.position_km) - true)
        variance = np.trace(message.covariance.matrix[:3, :3]) if message.covariance else np.nan
        return miss_m, miss_m / (1e3 * np.sqrt(variance))


@cache
def history(hours=48, burns=(), longitude_deg=10, start=START, latitude_deg=40):
    """Simulate two radars on one object, which burns as (hours, m/s along the track)."""
    plan = {"id": NAME, "elements": geosynchronous(longitude_deg)}
    plan["manoeuvres"] = [{"at_hours": at, "delta_v_rtn_m_s": [0, size, 0]} for at, size in burns]
    sites = (("A", latitude_deg), ("B", -30))
    sensors = [RADAR | {"id": name, "latitude_deg": latitude} for name, latitude in sites]
    run = scenarios.run([plan], sensors, duration_hours=hours, start=start)
    return History({name: text.encode() for name, text in simulated_files(run)})
