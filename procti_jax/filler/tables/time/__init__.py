"""From cells to a time grid."""
