"""Feeders × methods × seeds × parameter values, on Ray."""
