import numpy as np
import pytest

from lava_jax.marks.interface import Overlay
from lava_jax.report import wording
from lava_jax.report.wording import summary
from lava_jax.scores.facts import Excerpt, TrackFacts

CLEAN, FORGED, NOTHING = "......", "..xx..", "??????"
LOST, FOUND = TrackFacts(found=False), TrackFacts(found=True)
NEVER_THERE, REMOVED = TrackFacts(present=False), TrackFacts(present=False, expected=True)


def spans(report):
    return [(segment.start, segment.end, segment.kind) for segment in report.segments]


@pytest.mark.parametrize(
    ("tracks", "facts", "expected"),
    [
        ((CLEAN, CLEAN), {}, "authentic ok ok"),
        ((CLEAN, CLEAN), {"offset": 0.4, "stretch": 1.04, "original": (5, 5.6)}, "authentic ok ok"),
        ((CLEAN, CLEAN), {"speed": 25 / 24, "stretch": 0.9}, "authentic ok ok"),
        ((CLEAN, CLEAN), {"speed": 0.75}, "repackaged ok ok"),
        ((CLEAN, CLEAN), {"mirrored": True}, "repackaged ok ok"),
        ((NOTHING, CLEAN), {"visual": NEVER_THERE, "stretch": 1.3}, "repackaged absent ok"),
        ((CLEAN, NOTHING), {"audio": REMOVED, "speed": 0.75}, "partial ok absent"),
        ((FORGED, CLEAN), {"speed": 0.75}, "tampered ok ok"),
        ((CLEAN, NOTHING), {"audio": NEVER_THERE}, "authentic ok absent"),
        ((CLEAN, NOTHING), {"audio": REMOVED}, "partial ok absent"),
        ((NOTHING, CLEAN), {"lost": (1, 0)}, "partial lost ok"),
        ((CLEAN, "xxxxxx"), {"audio": LOST}, "partial ok lost"),
        ((CLEAN, CLEAN), {"unconfirmed": ("The file breaks off.",)}, "partial ok ok"),
        ((NOTHING, NOTHING), {"visual": FOUND, "lost": (1, 1)}, "partial lost lost"),
        ((FORGED, CLEAN), {"unconfirmed": ("The file breaks off.",)}, "tampered ok ok"),
        ((NOTHING, FORGED), {"visual": LOST}, "tampered lost ok"),
        ((CLEAN, CLEAN), {"cuts": (0.3,)}, "tampered ok ok"),
        ((CLEAN, CLEAN), {"stray": ((0.6, 1.5, 0.9),)}, "tampered ok ok"),
        (("xxxxxx", "xxxxxx"), {"visual": LOST, "audio": LOST}, "unverifiable lost lost"),
        ((NOTHING, NOTHING), {"visual": NEVER_THERE, "lost": (1, 1)}, "unverifiable absent lost"),
    ],
)
def test_verdicts(judge, tracks, facts, expected):
    report = judge(*tracks, **facts)
    assert f"{report.verdict} {report.visual.status} {report.audio.status}" == expected
    assert bool(report.segments) == (report.verdict == "tampered")


@pytest.mark.parametrize(
    ("visual", "audio", "expected"),
    [
        ("x....x", CLEAN, [(0, 0.1, "visual"), (0.5, 0.6, "visual")]),
        (CLEAN, FORGED, [(0.2, 0.4, "audio")]),
        (".xxxxxx.", "..xxxxxx", [(0.1, 0.8, "both")]),
        ("xxxxxxx.......", "......xxxxxxx.", [(0, 0.7, "visual"), (0.6, 1.3, "audio")]),
        ("x" * 20, "." * 8 + "xx" + "." * 10, [(0, 2, "visual"), (0.8, 1, "audio")]),
        ("..x" + "." * 9 + "x.", "x" * 14, [(0, 1.4, "audio"), (0.2, 0.3, "visual"), (1.2, 1.3, "visual")]),
        ("x" * 12, "xx" + "?" * 8 + "xx", [(0, 1.2, "both")]),
        (".x??x.", NOTHING, [(0.1, 0.5, "visual")]),
        ("x" + "?" * 18 + "x", "?" * 20, [(0, 0.1, "visual"), (1.9, 2, "visual")]),
        ("xxxxxx" + "?" * 7 + "xxxxxx", "?" * 19, [(0, 1.9, "visual")]),
    ],
)
def test_segments(judge, visual, audio, expected):
    report = judge(visual, audio)
    assert spans(report) == expected
    assert {segment.probability for segment in report.segments} == {0.999}


def test_segments_and_cuts_lie_on_frame_times(judge):
    times = np.array([0, 0.03, 0.2, 0.21, 0.5, 0.9])
    assert spans(judge(FORGED, CLEAN, times=times, end=1.0, cuts=(0.8, 0.85))) == [
        (0.2, 0.5, "visual"),
        (0.9, 1.0, "cut"),
    ]


def test_an_offset_is_null_unless_it_was_measured(judge):
    assert judge(CLEAN, CLEAN).audio.offset is None
    assert judge(CLEAN, CLEAN, estimated=np.nan).audio.offset is None
    assert judge(CLEAN, CLEAN, estimated=0.2).audio.offset == 0.2
    assert judge(CLEAN, CLEAN, estimated=0.2, offset=0.37).audio.offset == 0.37


def test_a_lost_picture_mark_gives_no_maps(judge):
    assert judge(NOTHING, CLEAN, lost=(1, 0), maps=np.zeros((6, 2, 2), np.uint8)).maps is None


def test_the_summary_says_which_track_and_what_went_unchecked(judge):
    assert "The picture could not be confirmed" in summary(judge(NOTHING, CLEAN, lost=(1, 0)))
    assert "The sound was marked, but" in summary(judge(CLEAN, NOTHING, audio=REMOVED))
    assert "0.6 s of 1.2 s gave no evidence" in summary(judge(CLEAN + NOTHING, CLEAN + NOTHING))
    assert "0.37 s late, at 0.962 times its speed" in summary(judge(CLEAN, CLEAN, offset=0.37, stretch=1.04))


def test_the_headline_names_each_way_of_repackaging(judge):
    report = judge(CLEAN, CLEAN, speed=0.75, mirrored=True)
    assert all(words in wording.headline(report) for words in ("mirrored", "slowed to 0.75"))


@pytest.mark.parametrize(
    ("visual", "audio", "cuts", "lead"),
    [
        (".x..", "....", (), "The picture was changed from 0:01 to 0:02."),
        (".xx.", ".x..", (), "The picture and the sound were changed from 0:01 to 0:03."),
        (
            "....",
            "x...",
            (3.0,),
            "The sound was changed from 0:00 to 0:01, and material was removed at 0:03.",
        ),
        (".x.x.x", "......", (), "It was changed in 3 places, the first at 0:01."),
        ("....", "....", (), "No change was found since it was marked."),
    ],
)
def test_the_first_sentence_says_what_happened(judge, visual, audio, cuts, lead):
    assert wording.story(judge(visual, audio, fps=1, cuts=cuts))[0] == lead


def test_one_alteration_is_one_line_and_alterations_come_before_overlays(judge):
    maps = np.zeros((40, 20, 40), np.uint8)
    maps[10:20, 2:6, 4:12] = maps[10:20, 14:18, 30:36] = 255
    logos = [
        Overlay(start, start + 2, 0.9, "visual", (x, 0, x + 0.2, 0.1)) for start, x in ((0, 0), (2, 0.8))
    ]
    facts = {"overlays": (*logos, Overlay(0, 4, 0.9, "audio")), "excerpts": (Excerpt(0, 4, 3, 7, 1),)}
    report = judge("." * 10 + "x" * 10 + "." * 20, "." * 40, maps=maps, **facts)
    assert wording.summary(report).splitlines()[:4] == [
        "talk.mp4: tampered. The picture was changed from 0:01 to 0:02. Background sound and captions or a "
        "logo were added. This file is taken from 0:03–0:07 of the original.",
        "  0:01.00 to 0:02.00  picture changed at the top left and the bottom right (over 99%)",
        "  0:00.00 to 0:04.00  captions or a logo added at the top left and the top right",
        "  0:00.00 to 0:04.00  background sound added",
    ]


def test_places_apart_are_segments_of_their_own_that_together_span_the_run(judge):
    maps = np.zeros((40, 20, 40), np.uint8)
    maps[6:29, 2:6, 4:12] = maps[15:22, 10:16, 30:36] = maps[20:22, 18:, :2] = 255
    report = judge("." * 5 + "x" * 25 + "." * 10, "." * 40, maps=maps)
    assert [(each.start, each.end, each.box) for each in report.segments] == [
        (0.5, 3.0, (0.1, 0.1, 0.3, 0.3)),
        (1.5, 2.2, (0.75, 0.5, 0.9, 0.8)),
    ]
    assert [wording.where(each) for each in report.segments] == ["at the top left", "at the right"]


@pytest.mark.parametrize(
    ("area", "words"), [(0.045, "a twentieth"), (0.051, "a fifteenth"), (0.7, "any part")]
)
def test_the_summary_says_what_could_have_been_missed(judge, area, words):
    report = judge("....", "....", visual=TrackFacts(reach=area), audio=TrackFacts(reach=0.25))
    assert (report.visual.reach, report.audio.reach) == (area, 0.25)
    assert f"{words} of the picture could have been missed" in wording.summary(report)
    assert "briefer than about 0.25 s" in wording.summary(report)
    assert judge("....", "....", visual=TrackFacts(reach=area), lost=(1, 0)).visual.reach is None
