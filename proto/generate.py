"""Lint the .proto files and regenerate their Python stubs. With --check, change nothing."""

import argparse
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TOOLS = Path(sysconfig.get_path("scripts"))
PACKAGE = Path("orbfuse_api/v1")


def stubs_in(root: Path) -> dict[str, bytes]:
    """Return the generated files under a folder, by name."""
    return {path.name: path.read_bytes() for path in (root / PACKAGE).glob("*_pb2*.py*")}


def generate() -> dict[str, bytes]:
    """Return the stubs that the .proto files call for."""
    sources = sorted(str(path.relative_to(ROOT)) for path in (ROOT / PACKAGE).glob("*.proto"))
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I."]
        command += [f"--python_out={out}", f"--grpc_python_out={out}"]
        for plugin in ("mypy", "mypy_grpc"):
            command.append(f"--plugin=protoc-gen-{plugin}={TOOLS}/protoc-gen-{plugin}")
        command += [f"--mypy_out=quiet:{out}", f"--mypy_grpc_out=quiet,only_sync:{out}"]
        subprocess.run([*command, *sources], cwd=ROOT, check=True)
        return stubs_in(Path(out))


def main() -> int:
    """Return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the stubs are out of date")
    check = parser.parse_args().check
    if subprocess.run([TOOLS / "buf", "lint"], cwd=ROOT).returncode:
        return 1
    wanted, present = generate(), stubs_in(ROOT)
    stale = sorted(name for name in wanted | present if wanted.get(name) != present.get(name))
    if check and stale:
        print(f"Out of date: {', '.join(stale)}. Run python proto/generate.py.", file=sys.stderr)
        return 1
    for name in stale:
        if name in wanted:
            (ROOT / PACKAGE / name).write_bytes(wanted[name])
        else:
            (ROOT / PACKAGE / name).unlink()
    return 0


if __name__ == "__main__":
    sys.exit(main())
