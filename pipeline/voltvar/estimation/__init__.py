"""What readings tell of the grid."""
