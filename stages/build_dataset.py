"""Simulate transitions on the ensemble of models."""

from _launch import run

run("build_dataset")
