"""The report, in one self-contained page."""

from base64 import b64encode
from importlib.resources import files

import pandas as pd
from jinja2 import Environment

from voltvar._files import reading, sha256, write_bytes, write_text
from voltvar.evaluation import plots, table
from voltvar.runlog import RunLog
from voltvar.study import Study


def report(study: Study, log: RunLog) -> None:
    params, cells, verdicts = study.params, table.result_cells(study), table.verdicts(study)
    log.params(params.pick("feeder", "learners"))
    log.came_from(sha256(study.results))
    figures = {"results": plots.loss_against_violation(pd.read_csv(study.results), f"{params.feeder}, test days")}
    for learner in params.learners:
        curves = []
        for path in (study.learner(learner).pretrain_curves, study.learner(learner).finetune_curves):
            with reading(path, "table of curves"):
                curves.append(pd.read_csv(path))
        figures[learner] = plots.learning_curves(learner, *curves)
    images = {name: plots.to_png(figure) for name, figure in figures.items()}
    template = (files("voltvar.evaluation") / "report.html").read_text(encoding="utf-8")
    page = (
        Environment(autoescape=True)
        .from_string(template)
        .render(
            feeder=params.feeder,
            test_days=params.history.test_days,
            cells=cells,
            verdicts=verdicts,
            images={name: b64encode(image).decode() for name, image in images.items()},
        )
    )
    write_bytes(study.reports / "results.png", images["results"])
    write_text(study.reports / "index.html", page)
    log.artifact("index.html", page.encode())
    for name, image in images.items():
        log.artifact(f"plots/{name}.png", image)
    print(table.results_text(study))
