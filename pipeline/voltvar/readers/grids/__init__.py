"""Users' grids: from a file or a name to the model that the stages work on."""
