"""Write the signed record of a marked file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, copy_file, written_whole
from lava_jax.marks.interface import PictureMark, SoundMark, Stamp
from lava_jax.marks.key import Key
from lava_jax.media import open_media
from lava_jax.pipeline.detect import detect
from lava_jax.records.archive import Archive
from lava_jax.records.claims import Claims
from lava_jax.records.format import SUFFIX, Blob, SignedRecord
from lava_jax.records.location import folder_to_write, paths_to_search
from lava_jax.records.original import write_record
from lava_jax.records.signing import PublicKey
from lava_jax.report.model import Report
from lava_jax.report.wording import unconfirmed


def record(
    path: PathLike,
    *,
    key: Key,
    records: PathLike | None = None,
    visual: str | PictureMark = "builtin",
    audio: str | SoundMark = "builtin",
    force: bool = False,
    title: str | None = None,
    publisher: str | None = None,
) -> Path:
    """Write the signed record of a file that was marked without one, and return its path.

    A signature under a forgery would make it the original. So the file is refused unless its marks confirm
    all of it, and unless it matches any record that it has already. The marks miss some forgeries, so never
    record a copy that someone else has handled. A record shows the video to whoever holds it.

    Args:
        path: The file as `embed` wrote it.
        key: The key that it was marked with.
        records: The folder for the record. The default is as for `embed`.
        visual: The picture mark, as for `detect`.
        audio: The sound mark, likewise.
        force: Record it even if its marks confirm only part of it, as when a track could not carry one.
        title: The video's title, which reports show. The default is that of its newest record, if any.
        publisher: Who publishes it, likewise.
    """
    claims, folder = Claims(title, publisher), required_folder(records)
    report = detect(path, key=key, records="", visual=visual, audio=audio)
    _check_is_unchanged(path, report)
    if report.verdict == "partial" and not force:
        advice = "if it is the very file that `lava embed` wrote, add --force"
        raise LavaError(f"{path} is not recorded, since {unconfirmed(report)}; {advice}")
    file_id = int(report.file_id, 16) if report.file_id else Stamp.new().file_id
    usual = [each for each in paths_to_search(None) or () if each.exists()]
    if earlier := Archive([folder, *usual], [PublicKey.of(key)]).with_id(file_id):
        paths = [each.path for each in earlier]
        _check_is_unchanged(path, report := detect(path, signer=PublicKey.of(key), records=paths))
        newest = earlier[0].header
        claims = Claims(title or newest.title, publisher or newest.publisher)
        is_same = report.verdict == "authentic" and claims == Claims(newest.title, newest.publisher)
        if is_same and paths[0].is_relative_to(folder):  # another would differ only in its date
            return paths[0]
    with filed(
        partial(write_record, open_media(path), file_id, key, claims=claims), file_id, folder
    ) as written:
        return written


def required_folder(records: PathLike | None) -> Path:
    if not (folder := folder_to_write(records)):
        raise LavaError('a record needs a folder, so --records cannot be ""')
    return folder


def claims_for(records: PathLike | None, title: str | None, publisher: str | None) -> Claims:
    if records == "" and (title or publisher):
        raise LavaError('a title and a publisher go into the record, and --records "" writes none')
    return Claims(title, publisher)


def resign(record: SignedRecord, key: Key, folder: Path) -> Path:
    """Write the record again, signed by `key`, as when the key that signed it has leaked."""
    with filed(lambda path: record.resign(path, key), int(record.header.file_id, 16), folder) as written:
        return written


@contextmanager
def filed(write: Callable[[Path], object], file_id: int, folder: Path) -> Iterator[Path]:
    """A record, which stays only if the block succeeds. Named by its hash, it replaces no other."""
    with TemporaryDirectory() as scratch:
        write(made := Path(scratch, "record"))
        path = folder / f"{file_id:08x}-{Blob.of(made).sha256[:12]}{SUFFIX}"
        is_new = not path.exists()
        try:
            with written_whole(path) as draft:
                copy_file(made, draft)
            yield path
        except BaseException:
            if is_new:
                path.unlink(missing_ok=True)
            raise


def _check_is_unchanged(path: PathLike, report: Report) -> None:
    advice = "record the file as `lava embed` wrote it"
    if report.verdict == "unverifiable" and not report.signer:
        raise LavaError(f"{path} has no mark of this key; mark it with `lava embed`")
    if report.segments or report.visual.mirrored or report.verdict == "unverifiable":
        raise LavaError(f"{path} was changed after marking; {advice}")
    if report.is_retimed:
        raise LavaError(f"{path} was trimmed or retimed after marking; {advice}")
