"""Simulate transitions on the family of models."""

from _launch import run

run("build_dataset")
