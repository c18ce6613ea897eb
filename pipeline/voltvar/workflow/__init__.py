"""The table of stages, and one function a stage: read a study's files, call the library, write the outputs."""

from voltvar.workflow.run import run_stage

__all__ = ["run_stage"]
