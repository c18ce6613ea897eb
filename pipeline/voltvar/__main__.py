"""`python -m voltvar`."""

from voltvar.commands.main import main

main()
