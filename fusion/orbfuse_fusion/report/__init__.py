"""A result to plots and HTML."""

import contextlib
import os

from orbfuse_fusion.private_folder import private_temporary_folder

# With no home to write to, matplotlib would complain and search the fonts anew in every run.
if not os.environ.get("MPLCONFIGDIR") and not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
    with contextlib.suppress(OSError):
        os.environ["MPLCONFIGDIR"] = private_temporary_folder("fonts")
