"""Users' load and PV files: one reader for all their forms, and the way from them to a history."""
