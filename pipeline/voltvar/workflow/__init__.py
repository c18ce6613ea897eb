"""The work of each stage: read a study's files, call the library, write the outputs.

The DVC stages and the sweep's jobs both run these functions.
"""
