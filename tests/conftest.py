import os
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

# Tables that `orbfuse data update` fetched on this account must not change a result.
os.environ["ORBFUSE_TABLES"] = str(ROOT / "tests" / "no-tables")
# Nor may a test reach a database of the user's.
os.environ.pop("ORBFUSE_DATABASE", None)
# The matrices are small, and the test processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_terminal_summary(terminalreporter):
    """Name what did not run, and why: each file with its count, or with -v each test."""
    skipped = defaultdict(Counter)
    for report in terminalreporter.stats.get("skipped", ()):
        name = report.nodeid if terminalreporter.verbosity > 0 else report.nodeid.split("::")[0]
        skipped[report.longrepr[2].removeprefix("Skipped: ")][name] += 1
    for reason, names in sorted(skipped.items()):
        terminalreporter.section(f"{names.total()} skipped", yellow=True)
        terminalreporter.line(f"Why: {reason}")
        for name, count in sorted(names.items()):
            terminalreporter.line(f"{count:5}  {name}")


@pytest.fixture(scope="session")
def shared():
    """The public test data, which is not ours to ship."""
    folder = Path(os.environ.get("ORBFUSE_TEST_DATA", ROOT.parent / "shared"))
    if not (folder / "cases").is_dir():
        reason = (
            f"the public test data, which is not ours to ship, is not in {folder};"
            " set ORBFUSE_TEST_DATA to its folder (see docs/development.md)"
        )
        if os.environ.get("ORBFUSE_REQUIRE_TEST_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def cases(shared):
    return shared / "cases"


@pytest.fixture(scope="session")
def cli():
    """Run the command as a user would, and check its exit status and that it did not crash."""

    def run(*arguments, status=0, **options):
        done = subprocess.run(
            [sys.executable, "-m", "orbfuse", *map(str, arguments)],
            capture_output=True,
            text=True,
            timeout=600,
            **options,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run
