"""Write the tutorial's files into the current folder, as `voltvar sample` does."""

from voltvar.commands.main import main

main(["sample"])
