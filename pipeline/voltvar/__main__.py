"""`python -m voltvar`."""

from voltvar.cli import main

main()
