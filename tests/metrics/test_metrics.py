"""The metrics against scikit-learn, scikit-image and plain loops."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from sklearn import metrics as reference

from lava_jax import LavaError, fusion, metrics
from lava_jax.evaluation.submission import write_submission
from lava_jax.metrics.frames import clip_average_precision
from lava_jax.metrics.quality import visibility

SHAPE = (6, 50)


def frames(seed, levels=1000):
    rng = np.random.default_rng(seed)
    labels = rng.random(SHAPE) < 0.3
    scores = np.float32((np.floor((rng.random(SHAPE) * 0.7 + labels * 0.3) * levels) + 0.5) / levels)
    scores[rng.random(SHAPE) < 0.05] = np.nan
    return scores, labels, rng.random(SHAPE) < 0.8


def loop_ece(labels, probability):
    bins = np.minimum((probability * 10).astype(int), 9)
    return sum(
        (bins == b).mean() * abs(labels[bins == b].mean() - probability[bins == b].mean()) for b in set(bins)
    )


PAIRS = {
    metrics.average_precision: reference.average_precision_score,
    metrics.roc_auc: reference.roc_auc_score,
    metrics.nll: reference.log_loss,
    metrics.brier: reference.brier_score_loss,
    metrics.ece: loop_ece,
    metrics.temporal_iou: lambda labels, p: reference.jaccard_score(labels, p > 0.5),
    metrics.false_positive_rate: lambda labels, p: (p[~labels] > 0.5).mean(),
}


@pytest.mark.parametrize("metric", PAIRS, ids=lambda metric: metric.__name__)
def test_metric_matches_its_reference_with_ties_and_masks(metric):
    compiled = jax.jit(metric)
    for levels in (1, 2, 7, 1000):
        scores, labels, where = frames(levels, levels)
        kept = where & ~np.isnan(scores)
        assert_allclose(
            compiled(scores, labels, where=where), PAIRS[metric](labels[kept], scores[kept]), atol=1e-6
        )
    assert np.isnan(compiled(scores, labels, where=np.zeros(SHAPE, bool)))


@pytest.mark.parametrize("metric", PAIRS, ids=lambda metric: metric.__name__)
def test_unlabelled_frames_are_left_out_and_other_labels_refused(metric):
    scores, labels, where = frames(1)
    expected = metric(scores, labels, where=where)
    assert_allclose(metric(scores, np.where(where, labels, np.nan)), expected, atol=1e-6)
    assert_allclose(metric(scores, np.where(where, labels, -1), where=where), expected, atol=1e-6)
    for odd in 2 * labels - 1, labels + 1, 0.9 * labels:
        with pytest.raises(LavaError, match="is no label"):
            metric(scores, odd)
    assert np.isnan(jax.jit(metric)(scores, 2 * labels - 1))


@pytest.mark.parametrize(
    "metric",
    [*PAIRS, metrics.histogram, metrics.accuracy, metrics.psnr, metrics.snr, fusion.fit_temperature],
    ids=lambda metric: metric.__name__,
)
def test_a_column_is_never_paired_with_a_row(metric):
    row = np.array([0.0, 1.0, 1.0])
    for first, second, where in (row[:, None], row, None), (row, row[:1], None), (row, row, row[:, None]):
        with pytest.raises(LavaError, match="shape"):
            metric(first, second, where=where)


@pytest.mark.parametrize("metric", [metrics.nll, metrics.ece, metrics.histogram, metrics.temporal_iou])
def test_logits_are_no_probabilities(metric):
    with pytest.raises(LavaError, match="20 is no probability"):
        metric([20.0, 28.0], [0, 1])


def test_extreme_scores_keep_their_order():
    logits, labels = np.array([20, 20.5, 28, 29]), [0, 0, 1, 1]
    for scores in logits, special.expit(logits), 1e9 + logits, 10**10 + np.arange(4):
        assert metrics.roc_auc(scores, labels) == metrics.average_precision(scores, labels) == 1
    assert metrics.histogram(special.expit(logits - 60), labels).roc_auc() == 1


def test_ap_per_clip_matches_scikit_learn():
    scores, labels, _ = frames(1, levels=7)
    labels[0] = False
    kept = ~np.isnan(scores)
    expected = [
        reference.average_precision_score(labels[i][kept[i]], scores[i][kept[i]]) for i in range(1, 6)
    ]
    assert_allclose(clip_average_precision(scores, labels), [np.nan, *expected], atol=1e-6)


def test_the_last_bin_of_ece_includes_one():
    assert_allclose(jax.jit(metrics.ece)(np.array([1.0, 0.9]), np.array([False, True])), 0.45)


def test_merged_halves_give_the_figures_of_the_whole():
    scores, labels, where = frames(2, levels=20)

    @jax.jit
    def sums(where):
        return [
            f(scores, labels, where=where)
            for f in (metrics.histogram, metrics.reliability, metrics.confusion)
        ]

    first = np.arange(6)[:, None] < 2
    histogram, reliability, counts = metrics.merge(
        *jax.device_get([sums(where & first), sums(where & ~first)])
    )
    kept = where & ~np.isnan(scores)
    truth, probability = labels[kept], scores[kept]
    assert_allclose(histogram.average_precision(), reference.average_precision_score(truth, probability))
    assert_allclose(histogram.roc_auc(), reference.roc_auc_score(truth, probability))
    assert_allclose(reliability.ece(), loop_ece(truth, probability), atol=1e-6)
    assert_allclose(counts.f1(), reference.f1_score(truth, probability > 0.5))
    assert_allclose(counts.recall(), reference.recall_score(truth, probability > 0.5))


def test_quality_matches_scikit_image():
    rng = np.random.default_rng(3)
    source = np.uint8(np.linspace(20, 230, 24)[:, None, None] + rng.integers(0, 9, (24, 30, 3)))
    marked = np.uint8(source + rng.integers(-5, 6, source.shape))
    assert_allclose(metrics.psnr(source, marked), peak_signal_noise_ratio(source, marked), rtol=1e-5)
    expected = structural_similarity(source, marked, channel_axis=-1)
    assert_allclose(metrics.ssim(source, marked, channel_axis=-1), expected, atol=1e-5)
    assert_allclose(metrics.snr(source / 255, source / 255 * 1.1), 20, rtol=1e-4)


def loop_segment_metrics(found, truth, overlap, top):
    def iou(a, b):
        shared = max(0, min(a[2], b[2]) - max(a[1], b[1]))
        return shared / (a[2] - a[1] + b[2] - b[1] - shared)

    pooled, recalled = [], []
    for proposals, truths in zip(found, truth, strict=True):
        claimed = set()
        for span in truths:
            claimed |= set(
                [i for i, p in enumerate(proposals) if iou(p, span) > overlap and i not in claimed][:1]
            )
            best = max([iou(p, span) for p in proposals[:top]], default=0)
            recalled.append(np.mean([best > percent / 100 for percent in range(50, 100, 5)]))
        pooled += [(-p[0], i in claimed) for i, p in enumerate(proposals)]
    hits = np.array([hit for _, hit in sorted(pooled)])
    precision = hits.cumsum() / np.arange(1, len(hits) + 1)
    return sum(precision[i:].max() for i in range(1, len(hits)) if hits[i]) / len(recalled), np.mean(recalled)


def test_segment_metrics_match_a_loop():
    rng = np.random.default_rng(4)
    labels = np.repeat(rng.random((6, 10)) < 0.4, 5, axis=1)
    probability = np.float32(np.where(labels ^ (rng.random(SHAPE) < 0.1), 0.5, 0) + rng.random(SHAPE) / 2)
    found, truth = metrics.segments_of(probability), metrics.segments_of(np.float32(labels))

    def listed(segments):
        return [[span for span in clip.tolist() if span[0] > 0] for clip in np.stack(segments, -1)]

    covered = [[any(a <= t < b for _, a, b in clip) for t in range(50)] for clip in listed(found)]
    assert_array_equal(covered, probability > 0.5)
    for overlap in (0.5, 0.75):
        figures = metrics.segment_ap(found, truth, overlap), metrics.segment_ar(found, truth, top=2)
        assert_allclose(figures, loop_segment_metrics(listed(found), listed(truth), overlap, 2), atol=1e-6)
    count = sum(map(len, listed(truth)))
    assert_allclose(metrics.segment_ap(truth, truth, 0.5), (count - 1) / count, atol=1e-6)


def detections(seed, clips=40):
    """Labelled seconds, and a detector at 25 fps that is a frame or two off, misses some and invents some."""
    rng, middles = np.random.default_rng(seed), (np.arange(150) + 0.5) / 25
    starts = rng.uniform(0.2, 1.5, (clips, 2)) + np.array([3, 0])
    spans = [[[a, a + rng.uniform(0.2, 0.9)] for a in starts[n, : n % 3]] for n in range(clips)]
    probability = np.zeros((clips, 150), np.float32)
    for row, labelled in zip(probability, spans, strict=True):
        for span in [*labelled, [5.6, 5.8]][: rng.integers(4)]:
            start, end = span + rng.normal(0, 0.03, 2)
            row[(start <= middles) & (middles < end)] = rng.uniform(0.6, 1)
    return spans, probability


def test_segment_metrics_match_the_official_scripts():
    """The figures are those of LAV-DF's metrics.py and of avdeepfake1m 0.0.4, on our submission files."""
    spans, probability = detections(0)
    found, truth = metrics.segments_of(probability, fps=np.full(40, 25.0)), metrics.segments_from(spans)
    precision = [metrics.segment_ap(found, truth, overlap) for overlap in (0.5, 0.75, 0.95)]
    assert_allclose(precision, [0.370652, 0.339307, 0.03953], atol=1e-5)
    recall = [metrics.segment_ar(found, truth, top) for top in (10, 1)]
    assert_allclose(recall, [0.476923, 0.274359], atol=1e-5)


def test_an_iou_on_a_threshold_is_decided_as_by_the_official_scripts():
    """The figures are those of avdeepfake1m 0.0.4. Most of these overlaps are multiples of 0.05."""
    rng, frame = np.random.default_rng(0), np.arange(256)
    start, size = rng.integers(5, 200, 400), rng.choice([4, 10, 20, 40], 400)
    first, end = start + rng.integers(0, size // 2 + 1), start + size
    probability = ((frame >= first[:, None]) & (frame < end[:, None])) * np.linspace(0.6, 1, 400)[:, None]
    truth = metrics.segments_from(np.stack([start, end], -1) / 25)

    @jax.jit
    def figures(probability):
        found = metrics.segments_of(probability, fps=25.0)
        return metrics.segment_ap(found, truth, 0.75), metrics.segment_ar(found, truth, 5)

    assert_allclose(figures(probability), [0.275439, 0.54175], atol=1e-5)


def test_submissions_are_in_each_datasets_unit(tmp_path):
    probability = np.zeros(50)
    probability[5:10], probability[20:30] = 0.75, 1
    predictions = [("val/a/fake.mp4", probability, 50), ("val/a/real.mp4", 0 * probability, 50)]
    for dataset in "lavdf", "avdeepfake1m":
        write_submission(tmp_path / dataset, dataset, iter(predictions))
    frames, seconds = (json.loads((tmp_path / f"{x}.json").read_text()) for x in ("lavdf", "avdeepfake1m"))
    assert frames["val/a/fake.mp4"] == [[1, 10, 15], [0.75, 2.5, 5], *[[0, 0, 0]] * 98]
    assert seconds == {"a/fake.mp4": [[1, 0.4, 0.6], [0.75, 0.1, 0.2]], "a/real.mp4": [[0, 0, 0]]}
    assert (tmp_path / "avdeepfake1m.txt").read_text() == "a/fake.mp4;1.0\na/real.mp4;0.0\n"


def test_a_pandas_series_is_an_array():
    scores, labels, where = (each[0] for each in frames(5))
    others = metrics.histogram, metrics.confusion, metrics.reliability, metrics.accuracy, metrics.snr
    for metric in (*PAIRS, *others, metrics.psnr, lambda p, _, where: metrics.segments_of(p, where=where)):
        given = metric(pd.Series(scores), pd.Series(labels), where=pd.Series(where))
        assert_array_equal(given, metric(scores, labels, where=where))


def test_a_mottle_is_more_visible_on_dark_and_on_smooth_ground_at_the_same_psnr():
    rng = np.random.default_rng(0)
    mottle, texture = (
        rng.choice([-1, 1], (n, n, 1)).repeat(144 // n, 0).repeat(144 // n, 1) for n in (18, 72)
    )

    def seen(ground, change=mottle):
        ground = np.broadcast_to(ground, (144, 144, 3))
        return np.asarray(visibility(ground / 255, (ground + change) / 255))

    light = lambda level: (level / 255) ** 2.2 + 0.005  # noqa: E731
    assert seen(128, 1) == pytest.approx(100 * np.log(light(129) / light(128)), rel=0.01)
    assert seen(30).min() > 2 * seen(200).max()
    assert seen(128).min() > 3 * seen(128 + 20 * texture).max()
    assert seen(30, 0).max() < 1e-3
