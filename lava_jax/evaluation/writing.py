"""The files of an evaluation."""

import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from pyarrow import parquet

from lava_jax.evaluation import plots, tables
from lava_jax.evaluation.results import Results, Row
from lava_jax.evaluation.settings import Evaluation
from lava_jax.files import write_text
from lava_jax.fusion import PaperFusion, Params
from lava_jax.text import as_csv

TABLES = ("results.csv", "clips.parquet", "fitted.csv", "tables.md", "tables.tex")
# What an earlier run may have left, and would now pass for this one's.
OUTDATED = (*(f"*_{kind}.*" for kind in plots.NEEDS), "submissions/*")


def files(config: Evaluation) -> list[str]:
    """All that a run of `config` writes, but for the config itself and the extracted scores."""
    submitted = [f"{stem}{suffix}" for *_, stem in submissions(config) for suffix in (".json", ".txt")]
    return [*TABLES, *plots.files(config), *submitted]


def submissions(config: Evaluation) -> Iterator[tuple[str, str, str, str]]:
    """Each condition and method whose predictions are written, with the dataset and the file's stem."""
    for table in config.tables.values():
        if table.submission:
            for condition, method in product(table.conditions, table.methods):
                stem = re.sub(r"\W", "_", f"{condition}_{method}")
                yield condition, method, table.submission, f"submissions/{stem}"


def write(results: Results, folder: Path) -> None:
    fitted = [
        (method, condition, *cell.method.fusion.params)
        for (condition, method), cell in results.cells.items()
        if cell.method.fit and isinstance(cell.method.fusion, PaperFusion)
    ]
    write_text(folder / "results.csv", as_csv(Row._fields, results))
    parquet.write_table(results.clips, folder / "clips.parquet")
    write_text(folder / "fitted.csv", as_csv(("method", "condition", *Params._fields), fitted))
    write_text(folder / "tables.md", tables.markdown(results))
    write_text(folder / "tables.tex", tables.latex(results))
    plots.write(results, folder)
