"""Write the report, and print the results."""

from _launch import run

run("report")
