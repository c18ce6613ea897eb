"""`voltvar advise`: what the controller would have done on a log's days. It moves nothing."""

import argparse
import json

from voltvar.commands.options import log_params
from voltvar.files.text import aligned
from voltvar.study import Study
from voltvar.workflow.advise import advise_on


def advise(study: Study, options: argparse.Namespace) -> None:
    paths = {(path := study.find_log(options.file)).name: path}
    learner, params = study.choose_learner(options.learner), log_params(paths, options, study.params.log)
    folder = options.output or study.reports / "advice" / path.stem
    found = advise_on(study, learner, paths, params, folder)
    if options.json:
        return print(json.dumps(found, allow_nan=False))
    ladder = [found["recommendation"], "", aligned(found["ladder_table"]), ""] if found["ladder"] else []
    print("\n".join([*found["notes"], *ladder, *found["answer"], f"{folder} has the set points, and index.html."]))
