"""The base of every table of a settings or scenario file."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Frozen, checked values. A misspelt key is refused rather than ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
