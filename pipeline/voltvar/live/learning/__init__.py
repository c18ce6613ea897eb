"""Stage two on the field: a trainer process that learns from the journal, and the service's side of it."""
