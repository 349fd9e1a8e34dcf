"""What a run returns."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from html import escape
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from sba_ray.model import limits
from sba_ray.model.grid import factors_of
from sba_ray.model.result import advice, tables, verdict
from sba_ray.model.result.designs import Columns, column
from sba_ray.model.result.prospects import Value
from sba_ray.model.result.summary import (
    FIGURES,
    HISTORY_COLUMNS,
    GuaranteeRow,
    SearchRow,
    Summary,
    excess,
    is_simple,
)
from sba_ray.model.text import apart, printable

if TYPE_CHECKING:
    from pandas import DataFrame

_SURENESS = ["confidence", "expected_loss"]


class Result:
    """The choice, how sure it is, and where the budgets went."""

    def __init__(self, summary: Summary, designs: Sequence[Any] | None = None) -> None:
        self.summary = summary
        """All of it as plain data."""
        known = column(summary["designs"], "design")
        self._designs = designs[: len(known)] if designs else known
        self.selected: list[Any] = [self._designs[i] for i in summary["selected"]]
        """The chosen designs: the best first, or the Pareto set in the order of the first goal."""
        self.best: Any = self.selected[0] if self.selected else None
        """The first of them, or None if no design is feasible."""
        self.confidence: float = summary["confidence"]
        """The estimated chance that the whole answer is right, within any tolerance."""
        self.expected_loss: float | None = summary["expected_loss"]
        """How much worse than the best the choice is expected to be, in the goal's units. None for
        a Pareto set, or if no design is feasible."""
        contending = column(summary["designs"], "contender")
        self.contenders: list[Any] = list(compress(self._designs, contending))
        """The designs that cannot yet be ruled out, the chosen one included."""
        self.shortlist: list[Any] = [self._designs[i] for i in summary["shortlist"]]
        """Holds the very best, wherever the run stopped: at the guarantee's level, or else 0.95."""
        self.guarantee: GuaranteeRow | None = summary.get("guarantee")
        """If one was asked for: its `level`, `met`, `stages_needed` and `obstacle`."""
        self.stages: int = summary["stages"]
        self.seed: int = summary["seed"]
        self.lookahead: int | list[int] = summary["lookahead"]
        """What was used: one number, or one for each stage. With the seed, it repeats the run."""
        self.procedure: str = summary["procedure"]
        self.status: str = summary.get("status", "running")
        """Why the run ended: "finished", "confident", "sufficient", "guaranteed", "unreachable"
        or "deadline". Or it is "running", or was "stopped"."""
        self.next_observations: dict[str, int] = summary["next_observations"]
        """What one more stage would ask of each collected input."""
        self.warnings: list[str] = summary["warnings"]
        self.search: SearchRow | None = summary.get("search")
        """If the designs were a space: whether it was still `improving`, the `bounds` that the
        choice lies on, and how many `fresh` replications confirm it."""

    @cached_property
    def designs(self) -> "DataFrame":
        """Each design's mean, and by how much it trails the choice, with a 95% interval."""
        table = _frame([[design] for design in self._designs], ["design"])
        for name in ("mean", "replications", "gap", "low", "high", "contender"):
            table[name] = column(self.summary["designs"], name)
        table["chance"] = self.summary.get("chances", np.nan)
        if "feasible_chances" in self.summary:
            table["feasible_chance"] = self.summary["feasible_chances"]
        if not is_simple(self.summary):
            table["selected"] = table.index.isin(self.summary["selected"])
            table["feasible"] = excess(self.summary) <= 0
        return self._with_factors(table, range(len(table)))

    @cached_property
    def outputs(self) -> "DataFrame":
        """Each output's mean in each design, with a 95% interval, and the 90% range of one real
        outcome. Both count the inputs' error."""
        found, places = self.summary["outputs"], range(len(self._designs))
        rows = [
            (self._designs[i], row["output"], *(row[it][i] for it in FIGURES))
            for i in places
            for row in found
        ]
        table = _frame(rows, ["design", "output", *FIGURES])
        if any("missing" in row for row in found):
            none = [0] * len(places)
            table["missing"] = np.ravel([row.get("missing", none) for row in found], "F")
        return self._with_factors(table, np.repeat(places, len(found)))

    @cached_property
    def gains(self) -> "DataFrame":
        """Each output of the choice less the baseline's, with a 95% interval. Empty with none."""
        rows, best = [], self.summary["best_index"]
        if (baseline := self.summary.get("baseline")) and self.selected:
            for row, gain in zip(self.summary["outputs"], baseline["gains"], strict=True):
                means = {"baseline": row["mean"][baseline["design"]], "chosen": row["mean"][best]}
                rows.append({**gain, **means, "unit": row.get("unit", "")})
        return _frame(rows, ["output", "baseline", "chosen", "difference", "low", "high", "unit"])

    @cached_property
    def effects(self) -> "DataFrame":
        """Of a search: how each output would change if one factor of the choice were moved.

        That is what the search's surface suggests, with a 95% band. No replications confirm it.
        """
        rows = [
            (row["factor"], value, row["output"], *rest)
            for row in self._of_search("effects")
            for value, *rest in zip(*map(row.get, ("values", "change", "low", "high")), strict=True)
        ]
        table = _frame(rows, ["factor", "value", "output", "change", "low", "high"])
        return table.assign(value=np.fromiter((row[1] for row in rows), object))

    @cached_property
    def failures(self) -> "DataFrame":
        """The designs of a search that count as infeasible because the simulator failed on them."""
        return _frame(self._of_search("failures"), ["design", "stage", "replication", "cause"])

    def _of_search(self, name: str) -> list[Any]:
        search: Any = self.summary.get("search", {})
        return list(search.get(name, ()))

    def _with_factors(self, table: "DataFrame", places: Any) -> "DataFrame":
        """With a column for each key that the designs share, and one for any `names`."""
        designs, labels = (column(self.summary["designs"], it) for it in ("design", "label"))
        named, factors = self.summary["named"], factors_of(designs)
        taken = [*table.columns, *["label"] * bool(named)]
        for name, heading in zip(factors, apart(factors, taken, "design_"), strict=True):
            levels = [designs[i][name] for i in places]
            table[heading] = np.array(levels, object) if None in levels else levels
        if named:
            table["label"] = [labels[i] for i in places]
        return table

    @cached_property
    def inputs(self) -> "DataFrame":
        """Each input's fit, what was spent on it, and its share of the uncertainty."""
        columns = ["input", "family", "budget", "observations", "spent", "params", "uncertainty"]
        return _frame(self.summary["inputs"], columns)

    @cached_property
    def budgets(self) -> "DataFrame":
        """What each budget allowed and spent, and what to expect if it were spent again."""
        columns = ["budget", "kind", "allowed", "spent", "confidence_if_doubled", "loss_if_doubled"]
        return _frame(self.summary["budgets"], columns).astype(dict.fromkeys(columns[-2:], float))

    def value_of(self, inputs: str | Sequence[str], amount: float | Sequence[float]) -> Value:
        """The expected fall in the loss from so many more observations, in the goal's units.

        It is a float, with a standard `error`.

        Args:
            inputs: A name, or several to take together. "simulation" asks about replications.
            amount: Of each, or one for each name. `math.inf` is knowing it exactly.

        Examples:
            >>> result = sba.run("inventory-2", stages=2, seed=1, engine="serial")
            >>> result.value_of("simulation", 100) <= result.expected_loss
            True
        """
        return advice.value_of(self.summary, inputs, amount)

    @cached_property
    def values(self) -> "DataFrame":
        """For simulation and each input: how much is `held`, the `value` of as much again with its
        `error`, that of knowing it `exactly`, the `price` of one more, and the `best` amount."""
        return _frame(advice.worths(self.summary, limits.INPUTS + 1), list(advice.Worth._fields))

    @cached_property
    def uncertainty(self) -> "DataFrame":
        """The share of the remaining uncertainty that is due to simulation and to each input."""
        rows = [("simulation", "simulation", self.summary["simulation_uncertainty"])]
        rows += [(row["input"], "input", row["uncertainty"]) for row in self.summary["inputs"]]
        return _frame(rows, ["source", "kind", "share"])

    @cached_property
    def history(self) -> "DataFrame":
        """The leader, the running totals, the confidence and the expected loss after each stage,
        from the pilot (stage 0) on. Those last two are carried over where they were not judged."""
        counted = [f"{row['input']}_observations" for row in self.summary["inputs"]]
        table = _frame(np.asarray(self.summary["history"]), [*HISTORY_COLUMNS, *counted])
        table["leader"] = [self._designs[int(index)] for index in table["leader"]]
        table.insert(0, "stage", range(len(table)))
        last = [len(table) - 1, self.confidence, self.expected_loss]
        judged = _frame(self.summary.get("sureness", [last]), ["stage", *_SURENESS]).astype(float)
        judged = judged.set_index("stage").reindex(table["stage"], method="ffill")
        for name, each in judged.items():  # NaN would differ from itself, and so two equal results
            table[name] = each.astype("Float64" if each.hasnans else float).array
        return table.astype(dict.fromkeys(["replications", *counted], int))

    def to_dict(self, *, history: bool = False) -> dict[str, Any]:
        """The result as JSON can hold it. Without the history, this is what --json prints."""
        summary = {key: value for key, value in self.summary.items() if key != "history"}
        rows = {"history": np.asarray(self.summary["history"]).tolist()} if history else {}
        return _listed(summary | rows)

    def __repr__(self) -> str:
        return f"Result(best={self.best!r}, confidence={self.confidence:.3f}, stages={self.stages})"

    def __str__(self) -> str:
        """The verdict."""
        return "\n".join(map(printable, filter(None, verdict.of(self.summary))))

    def _repr_html_(self) -> str:
        said = [*filter(None, verdict.of(self.summary))]
        return as_html(said, self.warnings, tables.of_result(self.summary))


def as_html(said: Sequence[str], warnings: Sequence[str], shown: Iterable[tables.Table]) -> str:
    """A verdict and its tables, for a notebook."""
    first, *rest = map(_text, said)
    parts = [f"<p><strong>{first}</strong><br>{'<br>'.join(rest)}</p>"]
    parts += [f"<p>Warning: {_text(warning)}</p>" for warning in warnings]
    for table in shown:
        rows = [_cells("th", table.headers), *(_cells("td", row) for row in table.rows)]
        parts.append(f"<table>{''.join(rows)}</table><p>{_text(table.footer)}</p>")
    return "".join(parts)


def _cells(tag: str, texts: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts) + "</tr>"


def _text(text: str) -> str:
    return escape(printable(text))


def _listed(value: Any) -> Any:
    """With lists for the arrays and columns that stand in for very long ones."""
    if isinstance(value, dict):
        return {key: _listed(each) for key, each in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return list(map(_listed, value))
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list) and value and isinstance(value[0], float):
        return [it if it == it else None for it in value]
    if isinstance(value, float) and value != value:
        return None
    return list(value) if isinstance(value, Columns) else value


def _frame(rows: Any, columns: list[str]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=columns)
