"""What the server runs in a worker."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from importlib import import_module
from typing import TYPE_CHECKING

from orbfuse_fusion.execution.processes import Processes, report_progress

if TYPE_CHECKING:
    from orbfuse_server.correlation.tasks import CorrelationTask, Findings
    from orbfuse_server.fusion.tasks import Outcome, Task

WorkerFactory = Callable[[], Executor]


def local_worker() -> Executor:
    """Return one process, which gives way to the server: an acknowledgement comes before a fit."""
    return Processes(niceness=5)


def get_ready() -> None:
    """Load the estimators, so that a worker which cannot is found before a job is blamed."""
    import_module("orbfuse_server.fusion.compute")
    import_module("orbfuse_server.fusion.reentry")


def run_tasks(tasks: "Sequence[Task]") -> "list[Outcome]":
    """Run tasks. The estimators are imported here, where they are used, and not in the server."""
    from orbfuse_server.fusion.compute import compute, with_probation
    from orbfuse_server.fusion.light_curves import with_light_curves
    from orbfuse_server.fusion.reentry import with_reentries
    from orbfuse_server.fusion.scoring import with_scores

    return [
        with_scores(
            task,
            with_reentries(
                task, with_light_curves(task, with_probation(task, compute(task, report_progress)))
            ),
        )
        for task in tasks
    ]


def run_correlation(task: "CorrelationTask") -> "Findings":
    """Run a correlation."""
    from orbfuse_server.correlation.compute import compute

    return compute(task, report_progress)
