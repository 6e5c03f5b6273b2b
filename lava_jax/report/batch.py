"""What is kept of each report in a batch, and the order in which to look at them."""

from pathlib import Path
from typing import NamedTuple, Self

from lava_jax.report import wording
from lava_jax.report.model import Provenance, Report

GRAVEST_FIRST = "tampered", "failed", "partial", "unverifiable", "repackaged", "authentic"


class Entry(NamedTuple):
    """`outcome` is a verdict, or "failed" with the error as its `headline`. `page` is the report's own."""

    file: str
    outcome: str
    headline: str
    record: Provenance | None = None
    signer: str | None = None
    page: Path | None = None

    @classmethod
    def of(cls, report: Report, page: Path | None) -> Self:
        return cls(report.file, report.verdict, wording.headline(report), report.record, report.signer, page)
