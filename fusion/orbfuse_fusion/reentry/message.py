"""A prediction as a Re-entry Data Message."""

from collections.abc import Sequence
from dataclasses import replace

from orbfuse_ccsds import Rdm, StateVector
from orbfuse_ccsds.messages import rdm
from orbfuse_fusion.earth.time import DAY_NS, format_utc
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.exchange.epochs import utc_epoch
from orbfuse_fusion.exchange.provenance import header
from orbfuse_fusion.reentry.prediction import Prediction
from orbfuse_fusion.reentry.settings import ReentrySettings


def to_rdm(
    identity: Identity,
    found: Prediction,
    settings: ReentrySettings,
    *,
    rocket_body: bool,
    mass_kg: float | None,
    cross_section_m2: float | None,
    comments: Sequence[str],
) -> Rdm:
    """Return the message of a prediction that has an epoch. Lifetimes count from its orbit."""
    assert found.tai_ns is not None
    descent, samples = found.nominal, found.decay.samples
    zero, environment = descent.tai_ns, descent.environment
    forces = environment.forces
    x, y, z, *velocity = (
        (1e-3 * environment.earth.from_gcrf("EME2000", zero, descent.states[0])).round(9).tolist()
    )
    bodies = [name for name, acts in (("MOON", forces.moon), ("SUN", forces.sun)) if acts]
    end, degree = found.end_tai_ns, forces.gravity_degree
    label = identity.id.encode("ascii", "backslashreplace").decode()

    def days(tai_ns: int) -> float:
        return round((tai_ns - zero) / DAY_NS, 6)

    return Rdm(
        header=replace(header(zero, comments), message_id=f"{label}-{format_utc(zero, 0)}"),
        metadata=rdm.RdmMetadata(
            object_name=identity.name or identity.id,
            international_designator=identity.designator or "UNKNOWN",
            catalog_name="SATCAT" if identity.catalogue_number else None,
            object_designator=identity.id,
            object_type="ROCKET BODY" if rocket_body else "UNKNOWN",
            controlled_reentry="UNKNOWN",
            center_name="EARTH",
            time_system="UTC",
            epoch_tzero=utc_epoch(zero),
            ref_frame="EME2000",
            gravity_model=f"{environment.gravity_field.name}: {degree}D {degree}O",
            atmospheric_model=forces.atmosphere.upper(),
            n_body_perturbations=", ".join(bodies) or "NONE",
            intrack_thrust="NO",
            reentry_uncertainty_method="ANALYTICAL",
            reentry_disintegration="NONE",
        ),
        reentry=rdm.AtmosphericReentry(
            orbit_lifetime_days=days(found.tai_ns),
            reentry_altitude_km=settings.altitude_km,
            orbit_lifetime_window_start_days=days(found.start_tai_ns),
            orbit_lifetime_window_end_days=None if end is None else days(end),
            nominal_reentry_epoch=utc_epoch(found.tai_ns),
            reentry_window_start=utc_epoch(found.start_tai_ns),
            reentry_window_end=None if end is None else utc_epoch(end),
            orbit_lifetime_confidence_level_percent=settings.confidence_percent,
        ),
        state=StateVector(
            epoch=utc_epoch(zero), position_km=(x, y, z), velocity_km_s=tuple(velocity)
        ),
        spacecraft=rdm.RdmSpacecraftParameters(
            comments=(
                "BALLISTIC_COEFF is mass over drag coefficient and area, in the model's air",
            ),
            wet_mass_kg=mass_kg,
            rcs_m2=cross_section_m2,
            ballistic_coeff_kg_m2=float(f"{1 / descent.drag_m2_kg[0]:.5g}"),
        ),
        od=rdm.OdParameters(
            comments=("The observations are element sets or states",),
            actual_od_span_days=-days(samples[0].tai_ns) + 0.0,
            obs_available=len(samples) + len(found.dropped),
            obs_used=len(samples),
        ),
    )
