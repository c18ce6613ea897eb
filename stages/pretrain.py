"""Stage one: train on the transitions."""

from _launch import run

run("pretrain")
