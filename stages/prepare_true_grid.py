"""Write the true grid."""

from _launch import run

run("prepare_true_grid")
