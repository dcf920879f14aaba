"""The settings file. Every setting has a sound default."""

from pydantic import Field

from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.estimation.correlation.settings import CorrelationSettings
from orbfuse_fusion.estimation.problem.settings import (
    BatchSettings,
    DiagnosisSettings,
    FilterSettings,
    Method,
    Options,
)
from orbfuse_fusion.estimation.tle.settings import RefineSettings
from orbfuse_fusion.exchange.provenance import ProductSettings
from orbfuse_fusion.exchange.settings import ObjectSettings, OcmSettings, TrackingSettings
from orbfuse_fusion.interferometry.settings import InterferometrySettings
from orbfuse_fusion.jobs.service_settings import ServiceSettings
from orbfuse_fusion.photometry.settings import LightCurveSettings
from orbfuse_fusion.planning.settings import PassSettings
from orbfuse_fusion.radar.settings import DetectSettings, StudySettings
from orbfuse_fusion.reentry.settings import ReentrySettings
from orbfuse_fusion.section import Section
from orbfuse_fusion.toml_file import parse_toml
from orbfuse_fusion.trust.settings import TrustSettings


class Settings(Section):
    """One field for each table of the file."""

    forces: ForceSettings = Field(default_factory=ForceSettings)
    objects: dict[str, ObjectSettings] = Field(default_factory=dict)
    tracking: TrackingSettings = Field(default_factory=TrackingSettings)
    products: ProductSettings = Field(default_factory=ProductSettings)
    ocm: OcmSettings = Field(default_factory=OcmSettings)
    refine: RefineSettings = Field(default_factory=RefineSettings)
    batch: BatchSettings = Field(default_factory=BatchSettings)
    filter: FilterSettings = Field(default_factory=FilterSettings)
    diagnosis: DiagnosisSettings = Field(default_factory=DiagnosisSettings)
    trust: TrustSettings = Field(default_factory=TrustSettings)
    correlation: CorrelationSettings = Field(default_factory=CorrelationSettings)
    passes: PassSettings = Field(default_factory=PassSettings)
    study: StudySettings = Field(default_factory=StudySettings)
    detect: DetectSettings = Field(default_factory=DetectSettings)
    reentry: ReentrySettings = Field(default_factory=ReentrySettings)
    lightcurve: LightCurveSettings = Field(default_factory=LightCurveSettings)
    interferometry: InterferometrySettings = Field(default_factory=InterferometrySettings)
    service: ServiceSettings = Field(default_factory=ServiceSettings)

    def options(self, method: Method = "uskf") -> Options:
        """Return all that one run of an estimator takes."""
        options = Options(
            filter=self.filter,
            diagnosis=self.diagnosis,
            significance=self.trust.suspect_bias_sigma,
            excluded_noise_ratio=self.trust.excluded_noise_ratio,
        )
        return options.for_batch(self.batch) if method == "batch" else options

    def changed(self) -> dict[str, object]:
        """Return what differs from the defaults and bears on a result, as plain JSON values."""
        given = self.model_dump(mode="json", exclude_defaults=True, exclude={"service", "ocm"})
        return {table: values for table, values in given.items() if values}


def parse_settings(data: bytes, source: str = "") -> Settings:
    """Read a settings file, or refuse it with the line, the cause and the remedy."""
    return parse_toml(data, source, Settings)
