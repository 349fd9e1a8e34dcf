"""What a table refuses, rather than exhaust the machine. docs/data.md states the same figures."""

HEADER_ROWS = 100
"""How far down the header is looked for."""
ROW_BYTES = 1 << 20
WORKBOOK_BYTES = 1 << 30
"""Unpacked, since a small archive can hold a vast sheet."""
WHOLE_BYTES = 2 << 30
"""Of the files that one read takes whole."""
VALUES = 50_000_000
"""In one delivery."""
FILES = 10_000
"""In a folder. Each has an entry in the cursor."""
