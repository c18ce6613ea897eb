"""Score what was trained on the test days."""

from _launch import run

run("evaluate")
