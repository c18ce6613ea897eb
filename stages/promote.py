"""Settle which checkpoint is promoted. It runs every time, since the alias may have moved in MLflow."""

import sys

from _launch import launch

with launch() as study:
    from voltvar.tracking.promotion import promote
    from voltvar.tracking.store import open_store

    with open_store(study.root) as store:
        promote(study, store, sys.argv[1])
