"""Note the objective, for `prepare` to depend on."""

from _launch import run

run("note_objective")
