"""Markdown tables."""

from itertools import chain


def show(title, headers, rows):
    print(f"\n### {title}\n")
    for row in chain([headers, ["---"] * len(headers)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
