"""What an `Orbit` keeps of the fit that it came from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from orbfuse_ccsds import Message, Oem, Opm, read_bytes
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.dynamics.ephemeris import Ephemeris
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.results import ObjectResult
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.ocm_orbits import carrying
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris

# The text of a format, or ``None`` if the fit has no such product.
Products = Callable[[str], str | None]


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Fit:
    """One object's products, from a job or from the service.

    Attributes:
        source: What the messages are called where they are the input of another job.
        is_sgp4: The elements are the fit, and the ephemeris only tabulates them.
        measured_tai_ns: The times of the measurements that went in, if they are known.
    """

    product: Products
    source: str
    is_sgp4: bool
    table: Ephemeris | None = None
    epoch_tai_ns: int = 0
    measured_tai_ns: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    @classmethod
    def read(
        cls, product: Products, source: str, is_sgp4: bool, earth: Earth
    ) -> tuple[Prior, Self]:
        """Return the orbit and the fit that the texts of the products describe."""
        fit = cls(product=product, source=source, is_sgp4=is_sgp4)
        prior = _prior_of(fit.messages(), earth)
        opm, oem = fit._message("opm"), None if prior.ephemeris else fit._message("oem")
        table = _prior_of([oem], earth).ephemeris if oem else prior.ephemeris
        epoch_tai_ns = (_prior_of([opm], earth) if opm else prior).epoch_tai_ns
        return prior, replace(fit, table=table, epoch_tai_ns=epoch_tai_ns)

    @classmethod
    def of(
        cls, found: ObjectResult, product: Products, source: str, is_sgp4: bool, earth: Earth
    ) -> tuple[Prior, Self]:
        """Return the same of a result, without writing its ephemeris if it still holds that."""
        if (orbit := found.orbit) is None or orbit.abridged:
            prior, fit = cls.read(product, source, is_sgp4, earth)
            return replace(prior, identity=found.identity), fit
        table, row = as_ephemeris(orbit), orbit.epoch_index
        elements = found.elements if is_sgp4 else None
        prior = Prior(
            identity=found.identity,
            epoch_tai_ns=elements.epoch_tai_ns if elements else int(orbit.tai_ns[row]),
            state=orbit.states[row],
            elements=elements,
            ephemeris=None if elements else table,
            body=orbit.body,
            source=source,
        )
        epoch_tai_ns = int(orbit.tai_ns[row])
        return prior, cls(
            product=product, source=source, is_sgp4=is_sgp4, table=table, epoch_tai_ns=epoch_tai_ns
        )

    def messages(self) -> list[Message]:
        """Return the one message that says most of the orbit."""
        if self.is_sgp4 and (omm := self._message("omm")):
            return [omm]
        oem, opm = self._message("oem"), self._message("opm")
        if isinstance(oem, Oem) and isinstance(opm, Opm):
            return [carrying(oem, opm)]
        best = oem or opm or self._message("omm")
        return [best] if best else []

    def _message(self, format: str) -> Message | None:
        return parsed(text, self.source) if (text := self.product(format)) else None


def parsed(text: str, source: str) -> Message:
    """Return the message of one of our own products."""
    return read_bytes(text.encode(), source).messages[0]


def _prior_of(messages: list[Message], earth: Earth) -> Prior:
    """No settings apply: what they say of the object went into the fit, and must not undo it."""
    catalogue = Catalogue(messages, {}, earth)
    return catalogue.prior(catalogue.ids[0])
