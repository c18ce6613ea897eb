"""Stage two: learn on the plant, and name the champion."""

from _launch import run

run("finetune")
