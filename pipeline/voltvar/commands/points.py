"""`voltvar points`: the template of `points.csv`."""

import argparse

from voltvar.errors import InputError
from voltvar.files.stored import write_text
from voltvar.grid import Feeder
from voltvar.live.meanings import listed_points
from voltvar.live.points import points_text
from voltvar.study import Study


def points(study: Study, options: argparse.Namespace) -> None:
    path = options.output or study.root / "points.csv"
    if path.exists():
        raise InputError(f"{path} exists, and the template overwrites nothing. Give another --output.")
    rows = listed_points(Feeder.load(study.approximate))
    write_text(path, points_text([row.means, "", "", ""] for row in rows))
    print(f"{path} lists {len(rows)} points. Fill in the address and type of each one that the field has.")
