"""What is refused, rather than exhaust the machine. docs/reference/limits.md states the same."""

DESIGNS = 10_000_000
MANY_DESIGNS = 100_000
"""Beyond this, a summary keeps the designs in columns."""
UNCOUNTED_DESIGNS = 2_000_000
"""From a generator, which has to be run to find that it never ends."""
NESTING = 100
FACTORS = 50
LEVELS = 10**12
OPTIONS = 200
"""Of a space, of one of its ranges, and of one of its lists."""
INPUTS = 1_000
OUTPUTS = 1_000
PARAMETERS = 1_500
"""Of all inputs together. A stage's time grows with their cube."""
MANY_PARAMETERS = 200
"""Of one input. Beyond this there is a warning."""
CELLS = 1_000_000_000
"""Designs times the square of the parameters, which the regressions' memory follows."""
REPLICATIONS = 100_000_000
OBSERVATIONS = 100_000_000
"""These two are for one stage."""
REPEATED = 200
"""A worker runs at most one in so many replications twice, to see that they repeat."""
COUNT = 2**63 - 1
"""Of anything else that is counted, since a journal holds no larger whole number."""
LOOKAHEAD = 100_000
WORKERS = 100_000
STUDY_STAGES = 1_000_000
MACRO_REPLICATIONS = 1_000_000

COLUMNS = 10_000
HEADER_ROWS = 100
"""How far down the header is looked for."""
BLANK_ROWS = 2_000_000
"""One after the other."""
ROW_BYTES = 1 << 20
JSON_BYTES = 64 << 20
"""Of one JSON object."""
WORKBOOK_BYTES = 1 << 30
"""Unpacked, since a small archive can hold a vast sheet."""
WHOLE_BYTES = 2 << 30
"""Of the files that one read takes whole, unpacked."""
UNPACKED_BYTES = 100 << 30
VALUES = 50_000_000
"""In one delivery of a table."""
FILES = 100_000
PUBLISHED = 10_000_000
"""Observations behind a published summary."""
