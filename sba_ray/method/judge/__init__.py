"""From gaps to the answer: its confidence, and whether the inputs deserve it."""
