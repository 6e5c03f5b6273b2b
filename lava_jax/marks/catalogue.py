"""Every backend by name: what it is, what it needs and where to get that. It imports none of them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from lava_jax.errors import LavaError
from lava_jax.files import is_remote
from lava_jax.marks import FILE_NAME
from lava_jax.text import quoted, suggestion

Track = Literal["picture", "sound"]


@dataclass(frozen=True)
class Checkout:
    """A repository that cannot be installed. `landmark` is a file by which to know it."""

    url: str
    landmark: str
    variable: str

    def find(self, weights: Path | None) -> Path | None:
        """The folder that the environment names, or else the nearest that holds the weights."""
        if named := os.environ.get(self.variable):
            folders = [Path(named).expanduser().absolute()]
        else:
            folders = [weights.absolute(), *weights.absolute().parents] if weights else []
        return next((folder for folder in folders if os.path.isfile(folder / self.landmark)), None)


@dataclass(frozen=True)
class Wheel:
    """A package whose wheel holds the weights, as `file` inside `module`. It is never imported."""

    module: str
    file: str
    install: str

    def find(self) -> Path | None:
        spec = find_spec(self.module)
        return Path(spec.origin).parent / self.file if spec and spec.origin else None


@dataclass(frozen=True)
class Source:
    """Where a backend's files are on this machine."""

    weights: Path | None = None
    checkout: Path | None = None


@dataclass(frozen=True)
class Backend:
    """One model.

    Attributes:
        loaders: Per track, "module:function" below `lava_jax.marks`.
        modules: What must be importable. The extra `extra` installs them.
        weights: What NAME:WEIGHTS points at, and where to get it.
        files: Where WEIGHTS may be a folder, the names to try in it, the best first.
        downloads: Without WEIGHTS, the model's own package fetches them.
        ships: Without WEIGHTS, it has its own.
        wheel: Without WEIGHTS, they come from this.
        runs_code: What runs as a program on loading, and so must be trusted.
    """

    name: str
    role: str
    licence: str
    loaders: Mapping[Track, str] = field(default_factory=dict)
    modules: tuple[str, ...] = ()
    extra: str = ""
    weights: str = ""
    files: tuple[str, ...] = ()
    downloads: bool = False
    ships: bool = False
    wheel: Wheel | None = None
    checkout: Checkout | None = None
    runs_code: str = ""

    def locate(self, given: Path | None) -> Source:
        if self.wheel and not given:
            return Source(self.wheel.find())
        inside = [given / name for name in self.files] if given else []
        weights = next((path for path in inside if os.path.isfile(path)), given)
        return Source(weights, self.checkout.find(weights) if self.checkout else None)

    def needs(self, source: Source) -> list[str]:
        """What is still missing, each with its remedy. Nothing means that loading can be tried."""
        needs = []
        if missing := [module for module in self.modules if not _installed(module)]:
            needs.append(f"{', '.join(missing)} (pip install 'lava-jax[{self.extra}]')")
        remote = self.ships and source.weights and is_remote(source.weights)
        if source.weights and not self.weights:
            needs.append(f"no weights, so give it as {self.name} alone")
        elif self.wheel and not source.weights:
            needs.append(f"{self.weights} ({self.wheel.install})")
        elif source.weights and not (remote or os.path.isfile(source.weights)):
            state = "is no file" if os.path.exists(source.weights) else "does not exist"
            needs.append(f"{self.weights}, but {source.weights} {state}")
        elif self.weights and not source.weights and not (self.downloads or self.ships):
            needs.append(f"{self.weights}, given as {self.name}:PATH")
        if self.checkout and not source.checkout:
            url, variable = self.checkout.url, self.checkout.variable
            needs.append(f"a clone of {url} that holds the weights or is named by {variable}")
        return needs


def _installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ValueError:  # imported already, by something that gave it no spec
        return True


def _face_detector(name: str, file: str, *modules: str) -> Backend:
    url = "https://github.com/SCLBD/DeepfakeBench"
    return Backend(
        name,
        "a passive detector of forged faces",
        "CC BY-NC 4.0",
        {"picture": f"bridge.adapters.deepfakebench:load_{name}"},
        modules=("torch", "skimage", *modules),
        extra="faces",
        weights=f"{file} from {url}/releases/tag/v1.0.1",
        files=(f"training/weights/{file}", file),
        checkout=Checkout(url, "training/networks/xception.py", "LAVA_DEEPFAKEBENCH_CODE"),
        runs_code="the clone",
    )


BACKENDS = (
    Backend(
        "builtin",
        "keyed marks with a time code; the default",
        "MIT",
        {"picture": "registry:builtin_picture", "sound": "registry:builtin_sound"},
        weights="the folder of a run of `lava train marks`",
        files=(FILE_NAME,),
        ships=True,
    ),
    Backend(
        "perth",
        "a pretrained sound mark, with no key",
        "MIT",
        {"sound": "bridge.adapters.perth:load"},
        modules=("torch",),
        extra="perth",
        weights="perth_net_250000.pth.tar from the package resemble-perth",
        files=("perth_net_250000.pth.tar",),
        wheel=Wheel(
            "perth", "perth_net/pretrained/implicit/perth_net_250000.pth.tar", "pip install 'lava-jax[perth]'"
        ),
    ),
    Backend(
        "rivagan",
        "a pretrained, robust picture mark of 32 bits",
        "MIT",
        {"picture": "bridge.adapters.rivagan:load"},
        modules=("onnxruntime",),
        extra="rivagan",
        weights="rivagan_encoder.onnx and rivagan_decoder.onnx from the package invisible-watermark",
        files=("rivagan_decoder.onnx",),
        # Its requirements would put opencv-python over the headless build, which breaks it on a server.
        wheel=Wheel("imwatermark", "rivagan_decoder.onnx", "pip install --no-deps invisible-watermark"),
    ),
    Backend(
        "dwtdctsvd",
        "a classical, fragile picture mark, with maps",
        "MIT",
        {"picture": "bridge.adapters.dwtdctsvd:load"},
    ),
    Backend(
        "audioseal",
        "the paper's sound mark",
        "MIT",
        {"sound": "bridge.adapters.audioseal:load"},
        modules=("torch", "audioseal"),
        extra="audioseal",
        weights="generator_base.pth and detector_base.pth from https://huggingface.co/facebook/audioseal",
        files=("detector_base.pth", "detector.pth"),
        downloads=True,
        runs_code="the weights, which its loader unpickles",
    ),
    Backend(
        "wam",
        "the paper's picture mark, with pixel maps",
        "MIT; wam_coco.pth is CC BY-NC 4.0",
        {"picture": "bridge.adapters.wam:load"},
        modules=("torch", "torchvision", "omegaconf", "einops"),
        extra="wam",
        weights="the file https://dl.fbaipublicfiles.com/watermark_anything/wam_mit.pth",
        files=("checkpoints/wam_mit.pth", "checkpoints/checkpoint.pth", "wam_mit.pth", "checkpoint.pth"),
        checkout=Checkout(
            "https://github.com/facebookresearch/watermark-anything",
            "watermark_anything/models/wam.py",
            "LAVA_WAM_CODE",
        ),
        runs_code="the clone",
    ),
    Backend(
        "videoseal",
        "a robust copyright message of 256 bits",
        "MIT",
        {"picture": "bridge.adapters.videoseal:load"},
        modules=("torch",),
        extra="torch",
        weights="the file https://dl.fbaipublicfiles.com/videoseal/y_256b_img.jit",
        files=("y_256b_img.jit", "ckpts/y_256b_img.jit"),
        runs_code="the weights, which are a TorchScript program",
    ),
    Backend(
        "wavmark",
        "an external sound mark, in blocks of 1.1 s",
        "code MIT; weights unverified",
        {"sound": "bridge.adapters.wavmark:load"},
        modules=("torch", "wavmark"),
        extra="wavmark",
        weights="the .model.pkl file from https://huggingface.co/M4869/WavMark",
        downloads=True,
    ),
    Backend(
        "editguard",
        "an external, fragile picture mark, with pixel maps",
        "none stated",
        {"picture": "bridge.adapters.editguard:load"},
        modules=("torch", "yaml", "einops"),
        extra="editguard",
        weights="clean.pth or degrade.pth, linked from https://github.com/xuanyuzhang21/EditGuard",
        files=("checkpoints/clean.pth", "clean.pth", "checkpoints/degrade.pth", "degrade.pth"),
        checkout=Checkout(
            "https://github.com/xuanyuzhang21/EditGuard",
            "code/models/modules/Inv_arch.py",
            "LAVA_EDITGUARD_CODE",
        ),
        runs_code="the clone",
    ),
    _face_detector("xception", "xception_best.pth"),
    _face_detector("efficientnet", "effnb4_best.pth", "efficientnet_pytorch"),
    Backend(
        "torchscript",
        "your own model, saved by torch.jit.save",
        "yours",
        {"picture": "bridge.adapters.own:scripted_picture", "sound": "bridge.adapters.own:scripted_sound"},
        modules=("torch",),
        extra="torch",
        weights="a TorchScript file",
        runs_code="the file",
    ),
    Backend(
        "python",
        "your own mark, built by a Python file",
        "yours",
        {"picture": "bridge.adapters.own:python_picture", "sound": "bridge.adapters.own:python_sound"},
        weights="a Python file that defines picture_mark(key) or sound_mark(key)",
        runs_code="the file",
    ),
)


def parse(spec: str, track: Track) -> tuple[Backend, Source]:
    """Split "NAME[:WEIGHTS]", and find the files that it stands for."""
    name, colon, path = spec.partition(":")
    name = name.strip().lower()
    offered = {backend.name: backend for backend in BACKENDS if track in backend.loaders}
    if name not in offered:
        if any(backend.name == name for backend in BACKENDS):
            hint = f"it is for the {'sound (--audio)' if track == 'picture' else 'picture (--visual)'}"
        else:
            hint = suggestion(name, offered)
        raise LavaError(f"no {track} backend is named {quoted(name)}; {hint}")
    backend = offered[name]
    if colon and not path:  # as from an unset shell variable; it must not turn into a download
        raise LavaError(f"the path after {name}: is empty")
    return backend, backend.locate(Path(os.path.expanduser(path)) if path else None)
