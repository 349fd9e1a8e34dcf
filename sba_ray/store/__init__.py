"""What a run or a study keeps in its folder. docs/internals/formats.md describes the files."""
