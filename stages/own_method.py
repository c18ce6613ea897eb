"""Make a method of your own, and run it on the test days."""

from _launch import run

run("own_method")
