"""A stage as DVC runs it. Most need none of the imports in their own process, so this module has few."""

from pathlib import Path

from voltvar.runtime.forking import handed_over
from voltvar.runtime.process import prepare_process, reported_errors
from voltvar.tracking import settled


def run_stage(root: str | Path, name: str, item: str | None = None, *, shared: bool = False) -> None:
    """Run a stage of the study at `root`, for one `item` of its list. An error ends the process with its message.

    A script that does nothing else may let it run in a process that has its imports `shared` with DVC's other stages.
    """
    prepare_process()
    with reported_errors():
        if name == "promote" and (said := settled.standing(Path(root), item or "")):
            return print(said)
        if not (shared and handed_over([name, item or ""])):
            from voltvar.workflow.launch import launch

            launch(Path(root), name, item or "", shared)
