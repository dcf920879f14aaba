"""Runs the commands and the Python of a page of the manual, in a copy of examples/.

A `text` block straight after a block of code is what that code prints.

python -m tests.manual.pages [--write] [PAGE...]

runs each command as a process of its own, as a reader would. With --write, it puts the new output
and pictures into the manual.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from datetime import datetime
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
TUTORIALS = [f"docs/tutorial-{name}.md" for name in ("observer", "site", "analyst")]
# Of each page, the part that is run: from one text to before another.
PARTS = dict.fromkeys(TUTORIALS, ("", "\0"))
PARTS |= {"README.md": ("## Try it", "## How well"), "docs/python.md": ("", "| Name |")}

# A number that is shown may be off by so much of itself, or by so much outright; a time by so
# many seconds. That allows for another processor's rounding, and not for another result.
SHARE, LEAST, SECONDS = 0.15, 0.011, 5

_BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```\n(?:```text\n(.*?)^```\n)?", re.M | re.S)
_FIGURE = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?)|([-+]?\d*\.?\d+(?:e[-+]\d+)?)")


class Reader:
    """Follows a page. In one process, `orbfuse` is spared its start-up."""

    def __init__(self, stack, in_one_process):
        self._stack, self._in_one_process, self._names = stack, in_one_process, {}

    def python(self, code):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, self._names)
        return printed.getvalue()

    def sh(self, code):
        lines = code.replace("\\\n", "").splitlines()
        return "".join(self._command(words) for line in lines if (words := shlex.split(line, True)))

    def _command(self, words):
        if words[0] == "cd":
            os.chdir(words[1])
            return ""
        if words[:2] == ["orbfuse", "serve"]:
            return self._serve(words[1:])
        if words[0] == "orbfuse" and self._in_one_process:
            from typer.testing import CliRunner

            from orbfuse.cli import build_app

            done = CliRunner().invoke(build_app(), words[1:], catch_exceptions=False)
            assert done.exit_code == 0, done.output
            return done.output
        words = [sys.executable, "-u", "-m", *words] if words[0] == "orbfuse" else words
        done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        assert done.returncode == 0, done.stdout
        return done.stdout

    def _serve(self, words):
        """Start the service on free ports, so that no other one is ever reached."""
        if self._in_one_process:
            from orbfuse_server.server import Server
            from tests.server.support import in_thread

            _, option, folder = words
            assert option == "--data"
            server = Server(folder, listen="127.0.0.1:0", make_worker=in_thread)
            os.environ["ORBFUSE_SERVER"] = self._stack.enter_context(server).address
            return ""
        command = [sys.executable, "-m", "orbfuse", *words, "--listen", "127.0.0.1:0"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        server = self._stack.enter_context(subprocess.Popen([*command, "--http", "off"], **pipes))
        self._stack.callback(server.terminate)
        os.environ["ORBFUSE_SERVER"] = server.stdout.readline().split()[-1]
        return ""


def follow(page, in_one_process=True):
    """Return the blocks that show output, each with what it prints now; and the pictures."""
    from unittest import mock

    from matplotlib import pyplot

    text, (first, last) = (ROOT / page).read_text(), PARTS[page]
    blocks = _BLOCK.finditer(text, text.index(first), (text + "\0").index(last))
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        left_over = shutil.ignore_patterns("out", "*.png", "orbfuse-data")
        shutil.copytree(ROOT / "examples", folder / "examples", ignore=left_over)
        stack.enter_context(contextlib.chdir(folder))
        stack.enter_context(mock.patch.dict(os.environ, ORBFUSE_TOKEN=""))
        stack.callback(pyplot.close, "all")
        pyplot.switch_backend("agg")
        reader = Reader(stack, in_one_process)
        printed = [(block, tidied(getattr(reader, block[1])(block[2]))) for block in blocks]
        pictures = {file.name: file.read_bytes() for file in folder.glob("examples/*/*.png")}
    return [(block, output) for block, output in printed if block[3] is not None], pictures


def tidied(output):
    lines = [line.rstrip() for line in output.splitlines() if not line.startswith("Compiling")]
    return "\n".join(lines).strip("\n") + "\n"


def differences(shown, printed):
    """Yield the pairs of lines whose words differ, or whose figures do beyond the tolerance."""
    lines = [[n for n in text.splitlines() if n.strip(" ─")] for text in (shown, printed)]
    if len(lines[0]) != len(lines[1]):
        yield shown, printed
    for pair in zip(*lines, strict=False):
        words = ["".join(_FIGURE.sub("#", line).split()) for line in pair]
        figures = zip(*map(_FIGURE.findall, pair), strict=False)
        if words[0] != words[1] or not all(_is_close(*both) for both in figures):
            yield pair


def _is_close(shown, printed):
    if shown[0] and printed[0]:
        apart = datetime.fromisoformat(shown[0]) - datetime.fromisoformat(printed[0])
        return abs(apart.total_seconds()) <= SECONDS
    old, new = float(shown[1] or "nan"), float(printed[1] or "nan")
    return abs(new - old) <= max(SHARE * abs(old), LEAST)


def main(arguments):
    faults = 0
    for page in [word for word in arguments if word != "--write"] or PARTS:
        outputs, pictures = follow(page, in_one_process=False)
        text = (ROOT / page).read_text()
        for block, output in reversed(outputs):
            text = text[: block.start(3)] + output + text[block.end(3) :]
            for shown, printed in differences(block[3], output) if block[3] else ():
                faults += "--write" not in arguments
                print(f"{page} shows:\n{shown}\nand it prints:\n{printed}")
        if "--write" in arguments:
            (ROOT / page).write_text(text)
            for name in (name for name in pictures if f"]({name})" in text):
                (ROOT / "docs" / name).write_bytes(pictures[name])
        print(f"{page}: {len(outputs)} outputs, {len(pictures)} pictures")
    return faults > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
