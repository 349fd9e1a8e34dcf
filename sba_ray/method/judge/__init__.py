"""From the belief to the answer: how sure it is, and whether the inputs deserve that."""
