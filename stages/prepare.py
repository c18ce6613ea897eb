"""Write the model and the history."""

from _launch import run

run("prepare")
