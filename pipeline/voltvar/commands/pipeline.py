"""`voltvar pipeline`: the study's `dvc.yaml` and `stages/`, as its parameters ask for them."""

import argparse
from itertools import count

from voltvar.commands.template import launcher
from voltvar.files.stored import write_bytes
from voltvar.study import Study
from voltvar.workflow.pipeline_files import pipeline_files
from voltvar.workflow.stages import stages_of


def pipeline(study: Study, options: argparse.Namespace) -> None:
    """A file that it replaces is kept beside the new one, since the user may have changed it."""
    texts = pipeline_files((study.root / "pipeline" / "voltvar").is_dir(), study.params)
    for name, content in (launcher() | {name: text.encode() for name, text in texts.items()}).items():
        if (path := study.root / name).exists() and path.read_bytes() != content:
            kept = next(each for number in count(1) if not (each := path.with_suffix(f".old{number}")).exists())
            write_bytes(kept, path.read_bytes())
            print(f"The earlier {name} is kept as {study.relative(kept)}.")
        write_bytes(path, content)
    print(f"dvc.yaml has the stages {', '.join(stages_of(study.params))}.")
