"""Markdown tables."""

from itertools import chain


def show(title, headers, rows):
    print(f"\n### {title}\n")
    for row in chain([headers, ["---"] * len(headers)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def pcs(result, procedure, stage):
    return result.pcs.set_index(["procedure", "stage"])["pcs"][procedure, stage]


def early_and_late(result, procedure):
    """PCS at T/4 and at T."""
    stages = result.stages // 4, result.stages
    return " / ".join(f"{pcs(result, procedure, stage):.3f}" for stage in stages)
