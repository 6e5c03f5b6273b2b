"""One model, from pixels and samples to the verdict, and its training."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lava_jax as lava
from lava_jax import channels, fusion, marks, metrics
from lava_jax.cli import main
from lava_jax.forgery.synth import slide, synthetic_clip
from lava_jax.media import write_clip
from lava_jax.training.live import live_clip

PARTS = (
    "pixels",
    "samples",
    "picture.embedder",
    "picture.detector",
    "sound.embedder",
    "sound.detector",
    "fusion",
)


@pytest.fixture(scope="module")
def step(key):
    """An honest clip's log probability of being forged, and its arguments: the parts and the patterns."""
    clip, (picture, sound) = synthetic_clip(2, 0.48, 144, 144, rate=16_000), marks.load_marks()
    values = clip.frames / np.float32(255), clip.sound, *picture, *sound, fusion.load_fusion()
    patterns = picture.pattern(key, clip.frames.shape), sound.pattern(key, clip.sound.shape)

    def loss(parts, patterns):
        picture_model, sound_model = (
            type(model)(parts[f"{track}.embedder"], parts[f"{track}.detector"])
            for track, model in (("picture", picture), ("sound", sound))
        )
        frames = picture_model.embed(parts["pixels"], patterns[0])
        samples = sound_model.embed(parts["samples"], patterns[1])
        visual = picture_model.log_ratio(channels.noise(frames, jax.random.key(0), 0.027), patterns[0])
        audio = (
            sound_model.log_ratio(channels.noise(samples, jax.random.key(1), 0.003), patterns[1])
            .reshape(12, 4)
            .sum(1)
        )
        tracks = (fusion.Channel(jnp.zeros(12), each) for each in (visual, audio))
        evidence = fusion.Evidence(*tracks, jnp.ones(12, bool), 25.0, 0.0)
        finding = parts["fusion"].explain(evidence, read=False, align=False).finding
        return jnp.log(jnp.stack([finding.probability, finding.visual, finding.audio])).mean()

    return jax.jit(loss), *jax.device_put((dict(zip(PARTS, values, strict=True)), patterns))


@pytest.fixture(scope="module")
def differentiate(step):
    return jax.jit(jax.value_and_grad(step[0]))


@pytest.fixture(scope="module")
def gradients(step, differentiate):
    return differentiate(*step[1:])[1]


@pytest.mark.parametrize("part", PARTS)
def test_the_verdict_has_a_gradient_that_finite_differences_confirm(step, gradients, part):
    loss, point, patterns = step
    slope = float(optax.tree.norm(gradients[part]))
    assert 0 < slope < np.inf

    def moved(change):
        along = optax.tree.add_scale(point[part], change / slope**2, gradients[part])
        return float(loss(point | {part: along}, patterns))

    # The loss jumps where a rounding or a bounded loop switches. Differences about one centre would all span
    # the same jump; laid end to end, it spoils one. Each is short, as the embedder's jumps lie about 0.01
    # apart, yet far above the 2e-6 that single precision resolves in the loss.
    changes = min(5e-4, 0.002 * slope) * (np.arange(6) - 2.5)
    rises = np.diff([moved(change) for change in changes]) / np.diff(changes)
    assert np.median(rises) == pytest.approx(1, rel=0.05), rises


def test_the_whole_step_lowers_for_accelerators(step, differentiate):
    exported = jax.export.export(differentiate, platforms=["tpu", "cuda"])(*step[1:])
    assert len(exported.out_avals) == 1 + len(jax.tree.leaves(step[1]))
    assert "lapack" not in exported.mlir_module()


def test_a_run_resumes_lowers_the_held_out_loss_and_marks_files(tmp_path):
    (media := tmp_path / "media").mkdir()
    for seed in range(2):
        write_clip(synthetic_clip(seed, 1.6, 144, 144), media / f"{seed}.mp4")
    run, settings = tmp_path / "run", ["marks.trained=picture.detector,fusion", "marks.live=0", "start="]
    settings += [
        "steps=24",
        "clips=2",
        "frames=32",
        "checkpoint_every=12",
        "learning_rate=0.004",
        "test_clips=8",
    ]
    settings += ["marks.excerpts=1", "marks.generated=0", "marks.copies=3", "marks.channels=h264fast20"]
    rows = lava.train("marks", run, media, settings).results
    loss = {row.method: row.value for row in rows if row.metric == "loss"}
    assert loss["after"] < loss["before"] - 1, rows

    trained = marks.load_marks(run)
    (run / "marks.npz").unlink()
    shutil.rmtree(run / "checkpoints" / "24")
    lava.train("marks", run, media, settings)
    jax.tree.map(np.testing.assert_array_equal, marks.load_marks(run), trained)

    lava.Key.generate().save(key := tmp_path / "my.key")
    marked = tmp_path / "marked.mp4"
    common = ["--key", str(key), "--marks", str(run)]
    assert main(["embed", str(media / "0.mp4"), str(marked), *common]) == 0
    main(["detect", str(marked), "--out", str(tmp_path), *common])
    own, shipped = lava.Report.load(tmp_path / "marked.json"), lava.detect(marked, key=lava.Key.load(key))
    assert (own.fusion, own.file_id, own.visual.status) == (str(run), shipped.file_id, "ok")
    assert not np.array_equal(own.visual_probability, shipped.visual_probability)

    (run / "config.toml").write_text((run / "config.toml").read_text().replace("kept = 1.0", "kept = 0.25"))
    lava.train("marks", run, media, [*settings, "marks.kept=0.25"])
    start, end, kept = (
        x.detector.noise.hidden for x in (type(trained[0]).new(), trained[0], marks.load_marks(run)[0])
    )
    np.testing.assert_allclose(kept, 0.75 * start + 0.25 * end, atol=1e-6)


def test_a_video_without_sound_gives_a_live_clip_with_a_finite_snr():
    live = live_clip(slide(0), np.random.default_rng(0))
    assert not slide(0).sound.any()
    assert np.isfinite(metrics.snr(live.samples, live.samples + 1e-7))
