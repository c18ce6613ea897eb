"""Train one of the paper's methods on the plant."""

from _launch import run

run("train_paper")
