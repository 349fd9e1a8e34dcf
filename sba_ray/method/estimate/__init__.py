"""From replications to one belief about every design's means."""
