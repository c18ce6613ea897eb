"""Settle which checkpoint is promoted. It always runs, as the alias may have moved in MLflow."""

from _launch import run

run("promote")
