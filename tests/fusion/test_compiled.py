import os
import subprocess
import sys
from pathlib import Path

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


def test_plots_need_no_home(tmp_path):
    names = ("MPLCONFIGDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME")
    environment = {k: v for k, v in os.environ.items() if k not in names}
    (tmp_path / "file").touch()
    environment |= {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)}
    code = "import orbfuse_fusion.report, matplotlib; print(matplotlib.get_cachedir())"

    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)

    assert done.stderr == b""
    assert list(tmp_path.glob("orbfuse-fonts-*")) == [Path(done.stdout.decode().strip())]
