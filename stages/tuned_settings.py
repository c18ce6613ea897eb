"""Fit the settings of the feeder's local controls."""

from _launch import run

run("tuned_settings")
