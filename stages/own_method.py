"""Make a method of your own, and run it on the test days."""

import sys

from _launch import launch

with launch() as study:
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.own_method import own_method

    with stage_run(study.root, f"own_method {sys.argv[1]}") as log:
        own_method(study, log, sys.argv[1])
