"""The score datasets: written by tensorflow-datasets without TensorFlow, and read with Grain."""

import contextlib
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from lava_jax.data.batch import Batch, stack
from lava_jax.data.record import FIELDS, FORMAT, Record
from lava_jax.data.sets import LabelledSet
from lava_jax.data.settings import named_splits
from lava_jax.data.splits import stable_hash
from lava_jax.errors import LavaError
from lava_jax.files import copy_file, failing_as, is_remote, local_copy, written_whole

try:
    import grain
    import tensorflow_datasets as tfds
    from tensorflow_datasets.core.utils import gcs_utils
except ModuleNotFoundError as error:  # only on Windows does Grain do without array_record
    raise LavaError(
        "extracting scores needs tensorflow-datasets, grain and array_record, which pip installs on "
        f"Python 3.14 or older; here {error.name} is missing"
    ) from error

Files = Mapping[str, Sequence[Path]]  # each clip's, by split
INFO = "dataset_info.json"  # written last: a dataset without it is unfinished

# The library sees local paths only. Without this, some versions look every dataset up in a public bucket.
gcs_utils._is_gcs_disabled = True


@dataclass(frozen=True)
class Store:
    """One dataset per condition, each with the same clips in the same order.

    A split is "train", "validation", "test" or "all". A timing is "used", "withheld" or "corrected".

    Attributes:
        skipped: Why each unreadable clip was left out, by name.
        left_out: How many clips were left out, for that or any other reason, by reason.
    """

    folders: Mapping[str, Path]
    sizes: Mapping[str, int]
    skipped: Mapping[str, str]
    left_out: Mapping[str, int] = field(default_factory=dict)
    _opened: dict[Path, Any] = field(default_factory=dict, repr=False)
    _copies: list[TemporaryDirectory[str]] = field(default_factory=list, repr=False)

    def count(self, split: str = "all") -> int:
        return sum(self.sizes.get(name, 0) for name in named_splits(split))

    def labelled(self, *conditions: str) -> LabelledSet:
        """The `Record`s of one condition, or of several pooled, which are then named after theirs."""
        for unknown in {*conditions} - self.folders.keys():
            raise LavaError(f"the condition {unknown!r} was not extracted")
        folders = [self.folders[condition] for condition in conditions]
        self._opened.update({folder: self._open(folder) for folder in {*folders} - self._opened.keys()})

        def read(key: tuple[int, str, int]) -> Record:
            part, split, number = key
            record = Record.from_fields(self._opened[folders[part]][split][number])
            return replace(record, name=f"{record.name} ({conditions[part]})") if folders[1:] else record

        parts = range(len(folders))
        splits = {split: list(product(parts, [split], range(size))) for split, size in self.sizes.items()}
        contents = stable_hash([folder.parts[-3:] for folder in folders])
        return LabelledSet(", ".join(conditions), splits, read, contents, left_out=self.left_out)

    def records(self, condition: str, split: str = "test") -> Sequence[Record]:
        """A `grain.MapDataset`, which reads a record when asked for it, and can slice, shuffle and map."""
        return grain.MapDataset.source(self.labelled(condition).records(split))

    def load(self, condition: str, split: str = "test", timing: str = "used") -> Batch:
        """The whole split as one padded batch."""
        return stack([record.batch(timing) for record in self.labelled(condition).records(split)])

    def _open(self, folder: Path) -> dict[str, Sequence[dict[str, Any]]]:
        """Random access to each split that has clips. A remote dataset is read from a local copy."""
        local = folder
        if is_remote(folder):
            self._copies.append(TemporaryDirectory())
            with failing_as("read", folder):
                _copy_dataset(folder, local := Path(self._copies[-1].name))
        try:
            info = json.loads((local / INFO).read_text())
            if int(info["version"].split(".")[0]) > FORMAT:
                raise LavaError(f"the scores in {folder} have a newer format; upgrade lava-jax to read them")
            if info["fileFormat"] not in ("parquet", _file_format()):
                raise LavaError(f"the scores in {folder} need array_record; delete that folder to do without")
            return tfds.builder_from_directory(local).as_data_source()
        except (OSError, ValueError, KeyError) as error:
            raise LavaError(f"cannot read the scores in {folder}; delete it to rebuild them") from error


class LavaScores(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Watermark scores and labels of many clips under one condition."""

    name = "lava_scores"
    VERSION = tfds.core.Version(f"{FORMAT}.1.0")

    def __init__(self, files: Files, about: Mapping[str, object], data_dir: str) -> None:
        self._files, self._about = files, about
        super().__init__(data_dir=data_dir, file_format=_file_format())

    def _info(self) -> tfds.core.DatasetInfo:
        features = {
            name: tfds.features.Text(doc=doc)
            if kind is str
            else tfds.features.Tensor(shape=shape, dtype=kind, encoding="bytes" if shape else "none", doc=doc)
            for name, (shape, kind, doc) in FIELDS.items()
        }
        return tfds.core.DatasetInfo(
            builder=self,
            description=self.__doc__,
            features=tfds.features.FeaturesDict(features),
            metadata=tfds.core.MetadataDict(self._about),
            disable_shuffling=True,  # so that every condition lists the clips in the same order
        )

    def _split_generators(self, dl_manager: object) -> dict[str, Any]:
        return {split: self._generate_examples(files) for split, files in self._files.items() if files}

    def _generate_examples(self, files: Sequence[Path]) -> Iterator[tuple[int, dict[str, Any]]]:
        for index, file in enumerate(files):
            with local_copy(file) as local, np.load(local) as fields:
                yield index, {name: array if array.ndim else array.item() for name, array in fields.items()}


def build(folder: Path, files: Files, about: Mapping[str, object]) -> None:
    """Gather each split's records into the dataset `folder`. Workers that race write the same files."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".partial", dir=None if is_remote(folder) else folder.parent) as scratch:
        # The library reports on downloads, of which there are none.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            builder = LavaScores(files, about, scratch)
            builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
        _copy_dataset(Path(builder.data_dir), folder)


def _file_format() -> str:
    """array_record has no wheel for Windows. Parquet needs none, but a split is then read into memory."""
    return "array_record" if find_spec("array_record") else "parquet"


def _copy_dataset(source: Path, target: Path) -> None:
    for file in sorted(source.iterdir(), key=lambda file: file.name == INFO):
        with written_whole(target / file.name) as draft:
            copy_file(file, draft)
