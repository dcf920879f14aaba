import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

OUTER = """
from orbfuse_fusion import notices
from orbfuse_fusion.compiled import kernel
from package.inner import inner

@kernel
def outer(x):
    return inner(x)

notices.on_compiling(lambda: print("compiling", end=" "))
print(outer(1.0))
"""
INNER = """
from orbfuse_fusion.compiled import part

@part
def inner(x):
    return x + {}
"""

# Every force and every observable, on a lone orbit, a cloud and lanes that share nothing.
FLIGHT = """
import numpy as np
from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import Propagator
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.measurements import geometry, model, sensors, table

world, start = Environment(forces=ForceSettings(gravity_degree=4)), 7 * 10**17
body = Body(manoeuvres=(Manoeuvre(start_tai_ns=start, delta_v_m_s=(0.0, 1.0, 0.0), axes="RTN"),))
state, times = np.array([7e6, 0, 0, 0, 5e3, 5.6e3]), start + 10**10 * np.arange(1, 5)
flown = [
    Propagator(world, state, start, start, body, cloud=cloud).propagate(
        start, state + np.arange(lanes)[:, None], times
    )[:, -1]
    for lanes, cloud in ((1, False), (2, True), (2, False))
]
site = sensors.Sensor(id="A", latitude_rad=0, longitude_rad=-0.7, height_m=0, frequency_hz=4e8)
rows = table.Measurements.build(
    object_ids=["1"], sensors=[site], tai_ns=times, observable=range(4), sigma=1, path=2
)
values = np.append(flown, model.predict(geometry.prepare(rows, world.earth), flown[0])).tolist()
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "package"
    folder.mkdir()
    (folder / "outer.py").write_text(OUTER)
    (folder / "inner.py").write_text(INNER.format(1))
    return folder


def run(package, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", "import package.outer"]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).strip()


def test_the_cache_notices_a_change_in_a_called_file_and_survives_damage(package):
    assert run(package) == "compiling 2.0"
    (package / "inner.py").write_text(INNER.format(2))
    assert run(package) == "compiling 3.0"
    for file in (package / "__pycache__").iterdir():
        file.write_bytes(file.read_bytes()[:20])
    assert [run(package), run(package)] == ["compiling 3.0", "3.0"]


def test_the_cache_works_when_neither_the_install_nor_the_home_can_be_written(package):
    # A file in the way stops the superuser too.
    blocked = package / "__pycache__"
    blocked.touch()
    variables = {
        "HOME": str(blocked),
        "XDG_CACHE_HOME": str(blocked),
        "TMPDIR": str(package.parent),
    }
    assert [run(package, **variables), run(package, **variables)] == ["compiling 2.0", "2.0"]

    # Others could have put code there, so it is not read.
    (cache,) = package.parent.glob("orbfuse-kernels-*")
    cache.chmod(0o777)
    assert run(package, **variables) == "compiling 2.0"


@pytest.mark.parametrize(
    "change",
    [
        "import numba.core.ccallback; del numba.core.caching.FunctionCache",
        "numba.core.caching.IndexDataCacheFile.__init__ = lambda *_, **__: None",
    ],
)
def test_kernels_run_uncached_if_numbas_internals_change(package, change):
    (package / "outer.py").write_text(f"import numba\n{change}\n{OUTER}")
    assert run(package) == "2.0"


def test_kernels_give_the_same_numbers_as_plain_python():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", f"{FLIGHT}\nprint(values)"]
    plain = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    exec(FLIGHT, compiled := {})
    np.testing.assert_allclose(json.loads(plain), compiled["values"], rtol=1e-8)


def test_plots_need_no_home(tmp_path):
    names = ("MPLCONFIGDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME")
    environment = {k: v for k, v in os.environ.items() if k not in names}
    (tmp_path / "file").touch()
    environment |= {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)}
    code = "import orbfuse_fusion.report, matplotlib; print(matplotlib.get_cachedir())"

    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)

    assert done.stderr == b""
    assert list(tmp_path.glob("orbfuse-fonts-*")) == [Path(done.stdout.decode().strip())]
