"""Perth (Resemble AI, 2025): presence per 10 ms at 32 kHz, with no key and no message.

Its package imports torchaudio, which does not load beside a CPU build of torch, so only its weights are read.

Of its three decoders, the one for unchanged speed is used. It blurs an edit's edges by about 0.1 s.
"""

import torch
from torch.nn.functional import leaky_relu

from lava_jax.marks.bridge import BridgedSound, on_torch
from lava_jax.marks.bridge.adapters.loading import load_weights
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key

RATE, WINDOW, HOP = 32_000, 2048, 320
BINS = 128  # it marks below 2 kHz
_QUIETEST, _SPAN = -180.0, 195.0  # decibels, which the networks see as 0 to 1


class Perth(torch.nn.Module):
    """The encoder, and the one of its three decoders that reads sound at the marked speed."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = torch.nn.ModuleDict({"layers": _stack(BINS)})
        self.decoder = torch.nn.ModuleDict({"normal_layers": _stack(2)})

    def embed(self, sound: torch.Tensor) -> torch.Tensor:
        spectrum, levels = _analyse(sound)
        loudness = levels.sum(dim=1, keepdim=True)
        change = _run(self.encoder["layers"], levels) * (loudness > 0.05 * loudness.max())
        spectrum[:, :BINS] *= 10 ** (change * _SPAN / 20)
        window = torch.hann_window(WINDOW, device=sound.device)
        return torch.istft(spectrum, WINDOW, HOP, window=window, length=sound.shape[2])[:, None]

    def forward(self, sound: torch.Tensor) -> torch.Tensor:
        return _run(self.decoder["normal_layers"], _analyse(sound)[1])[:, 1].clamp(0, 1)


def load(source: Source, key: Key) -> BridgedSound:
    model = Perth()
    load_weights(model, source.weights, inside="model", unused=("decoder.slow", "decoder.fast", "ap."))
    note = "perth often fails on music and on noise, and may miss an edit of under 0.3 s."
    return BridgedSound(model, on_torch(model.embed), rate=RATE, name="perth", notes=(note,))


def _stack(outputs: int, width: int = 256, depth: int = 7, taps: int = 7) -> torch.nn.ModuleList:
    sizes = [(BINS, width, 1), *[(width, width, taps)] * (depth - 2), (width, outputs, 1)]
    return torch.nn.ModuleList(
        torch.nn.ModuleDict({"conv": torch.nn.Conv1d(*size, padding="same")}) for size in sizes
    )


def _run(stack: torch.nn.Module, levels: torch.Tensor) -> torch.Tensor:
    values = levels[:, :BINS]
    for depth, layer in enumerate(stack.children()):
        values = layer.get_submodule("conv")(leaky_relu(values) if depth else values)
    return values


def _analyse(sound: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    window = torch.hann_window(WINDOW, device=sound.device)
    spectrum = torch.stft(sound[:, 0], WINDOW, HOP, window=window, return_complex=True)
    return spectrum, (20 * spectrum.abs().clamp(min=1e-9).log10() - _QUIETEST) / _SPAN
