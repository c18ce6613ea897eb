"""Users' files, and nothing else: from them to a model and a history."""
