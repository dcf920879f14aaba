import numpy as np
import pytest

import orbfuse
from orbfuse.client import ServiceError
from tests.fusion.reentry.made import as_text, history
from tests.server.support import read, running

DAYS = np.arange(0, 3.1, 0.25)


def test_an_object_that_comes_down_is_flagged_marked_and_has_an_rdm(tmp_path):
    sets = history(DAYS)
    (tmp_path / "history.tle").write_text(as_text(sets))
    expected = orbfuse.reentry(tmp_path / "history.tle").summary
    tables = {"forces": {}, "objects": {"90001": {"mass_kg": 2500, "cross_section_m2": 0.5}}}
    with running(tmp_path / "data", tables=tables) as (_, client):
        client.push(as_text(sets[-2:]).encode())
        client.wait()
        assert not list(client.objects(reentering=True))
        assert "REENTRY_UNPREDICTED" in [w.reason for w in client.orbit("90001").warnings]

        client.push(as_text(sets[:-2]).encode())
        client.wait()
        (flagged,) = client.objects(reentering=True)
        found = flagged.orbit.reentry
        assert (found.epoch, found.window_end) == (expected["epoch"], expected["window_end"])
        assert found.criteria == ["mass", "rocket_body"]
        for encoding in ("kvn", "xml"):
            rdm = read(client.pull("90001", "rdm", encoding=encoding))
            assert str(rdm.reentry.nominal_reentry_epoch).startswith(found.epoch)

        client.push(as_text(history(DAYS + 3.5, revolutions=14.3, bstar=1e-4)).encode())
        client.wait()
        assert not list(client.objects(reentering=True))
        with pytest.raises(ServiceError, match="no predicted re-entry"):
            client.pull("90001", "rdm")
        assert client.pull("90001", "rdm", version=flagged.orbit.version)
