"""Score the baselines on the test days."""

from _launch import run

run("evaluate_baselines")
