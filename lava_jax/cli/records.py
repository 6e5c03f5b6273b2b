"""lava records"""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lava_jax.cli import console, keys
from lava_jax.errors import LavaError
from lava_jax.text import as_csv, clock, counted, printable

if TYPE_CHECKING:
    from lava_jax.records.signing import PublicKey

EPILOG = (
    "Exit status: 0 if every record is intact, 2 if one is damaged, 3 if one is by another signer than those "
    "given. Without --key or --signer, a record is only checked against the public key inside it."
)
_STATES = {"damaged": console.ERROR, "untrusted": 3, "intact": 0, "verified": 0}


class _Row(NamedTuple):
    file: str
    state: str
    problem: str | None = None
    sha256: str | None = None
    file_id: str | None = None
    date: str | None = None
    duration: float | None = None
    title: str | None = None
    publisher: str | None = None
    signer: str | None = None
    signer_name: str | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "records, or folders of them (default: LAVA_RECORDS, or else the folder that `lava embed` uses)"
    parser.add_argument("paths", nargs="*", metavar="PATH", help=about)
    parser.add_argument("--records", action="append", default=[], metavar="PATH", help="the same as PATH")
    keys.add_keys(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print one JSON object per record")
    add("--csv", action="store_true", help="print a table for a spreadsheet")
    about = "After a leak, sign your own backup again with a new key. Only verified records are signed."
    add = parser.add_argument_group("changing keys", about).add_argument
    add("--resign", metavar="NEWKEY", help="the new secret key's file")
    add("--out", metavar="DIR", help="the folder for the newly signed records")


def run(args: argparse.Namespace) -> int:
    from lava_jax.records.archive import distinct, records_at
    from lava_jax.records.location import paths_to_search
    from lava_jax.records.signing import PublicKey

    signers = distinct([*map(PublicKey.of, keys.load_keys(args)), *map(PublicKey.load, args.signer)])
    if (paths := paths_to_search([*args.paths, *args.records] or None)) is None:
        raise LavaError("the path of the records is empty")
    if (args.resign, args.out) != (None, None) and not (args.resign and args.out and signers):
        raise LavaError(
            "signing again needs --resign NEWKEY, --out DIR, and the old key as --signer or --key"
        )
    rows = sorted((_verified(path, signers) for path in records_at(paths)), key=lambda row: row.date or "")
    if args.resign:
        _resign([Path(row.file) for row in rows if row.state == "verified"], args.resign, args.out)
    if args.csv:
        cells = (["" if cell is None else cell for cell in row] for row in rows)
        console.say(as_csv(_Row._fields, cells).rstrip("\n"))
    else:
        for row in rows:
            console.say(json.dumps(row._asdict()) if args.json else _described(row))
    states = [row.state for row in rows]
    if not (args.json or args.csv):
        console.say(_tally(states, paths))
    return console.gravest([0, *map(_STATES.__getitem__, states)])


def _verified(path: Path, signers: list["PublicKey"]) -> _Row:
    from lava_jax.records.format import Blob, SignedRecord

    try:
        (record := SignedRecord.open(path)).verify()
        sha256 = Blob.of(path).sha256
    except LavaError as error:
        console.complain(f"error: {error}")
        return _Row(str(path), "damaged", str(error))
    trusted = next((each for each in signers if each == record.signer), None)
    return _Row(
        str(path),
        "verified" if trusted else "untrusted" if signers else "intact",
        sha256=sha256,
        signer=record.signer.id,
        signer_name=trusted.given_name if trusted else None,
        **{
            name: getattr(record.header, name)
            for name in ("file_id", "date", "duration", "title", "publisher")
        },
    )


def _resign(paths: list[Path], key_path: str, out: str) -> None:
    from lava_jax.pipeline.record import required_folder, resign
    from lava_jax.records.format import SignedRecord

    key, folder = keys.load_key(key_path), required_folder(out)
    for path in paths:
        resign(SignedRecord.open(path), key, folder)
    console.complain(f"wrote {counted(len(paths), 'record')} into {folder}, signed with {key_path}")


def _described(row: _Row) -> str:
    from lava_jax.report.model import Provenance
    from lava_jax.report.wording import claims

    lines = [f"{row.file}: {row.state}"]
    if row.sha256 and row.duration is not None:
        claimed = {name: getattr(row, name) for name in ("date", "title", "publisher", "signer_name")}
        record = Provenance(row.file, row.sha256, row.duration, **claimed)
        facts = [*claims(record, row.signer), ("Length", clock(row.duration))]
        lines += [f"  {name}: {text}" for name, text in facts]
    return "\n".join(map(printable, lines))


def _tally(states: list[str], paths: list[Path]) -> str:
    if not states:
        return printable(f"There are no records in {' or '.join(map(str, paths)) or 'the usual folder'}.")
    counts = ", ".join(f"{states.count(state)} {state}" for state in _STATES if state in states)
    advice = " Anyone can sign a record: give --signer or --key to check who did." * ("intact" in states)
    return f"{counted(len(states), 'record')}: {counts}.{advice}"
