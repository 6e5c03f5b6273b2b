"""The report in plain words, for the terminal and the page alike."""

from dataclasses import replace
from itertools import pairwise

from lava_jax.report.model import (
    Audio,
    Kind,
    Manifest,
    Part,
    Provenance,
    Report,
    Segment,
    Status,
    Verdict,
    Visual,
)
from lava_jax.text import clock, printable

KINDS: dict[Kind, str] = {
    "visual": "picture changed",
    "audio": "sound changed",
    "both": "picture and sound changed",
    "cut": "material removed",
}
STATUSES: dict[Status, str] = {"ok": "checked", "lost": "could not be checked", "absent": "no such track"}
SHOWS: dict[Verdict, str] = {
    "authentic": "The watermark is in place wherever it could be checked. Compression, resizing or a trimmed "
    "start or end does not count as a change.",
    "tampered": "This file is watermarked, but in the places listed the watermark is missing or out of "
    "order. That happens when material is replaced, covered or cut.",
    "repackaged": "This file is watermarked, and no change was found in what is visible of the original. But "
    "something was added over or around it, or it is mirrored, or it plays at another speed.",
    "partial": "No forgery was found in what could be checked. But a track is missing, silent or unreadable, "
    "or the file's record was not found, so the file as a whole is not confirmed.",
    "unverifiable": "Only that no watermark was found. The file was never marked, was marked with another "
    "key, or has been processed so heavily that the watermark is gone.",
}
DOES_NOT_SHOW: dict[Verdict, str] = {
    "authentic": "It does not prove that the video is true, or was unedited before it was marked. Anyone who "
    "holds the key can mark any file, and a very small or very brief change can be missed.",
    "tampered": "It does not tell who made the change, why, or what was there before. Heavy damage in one "
    "place removes the watermark just as a forgery does.",
    "repackaged": "It does not prove that this file is fair to the original. A caption can lie or hide "
    "something, and another speed can make a speaker seem drunk or frantic.",
    "partial": "It proves neither that the unchecked part is forged, nor that it is genuine. Heavy "
    "compression can destroy a watermark, and so can replacing a whole track.",
    "unverifiable": "It proves neither that the file is forged, nor that it is genuine. Most files have no "
    "watermark.",
}
_SHOWS_BY_RECORD: dict[Verdict, str] = {
    "authentic": "This file matches the signed record of the original wherever it could be checked. "
    "Compression, resizing or a trimmed start or end does not count as a change.",
    "tampered": "This file is a copy of a video with a signed record, but in the places listed it differs "
    "from that original.",
    "repackaged": "This file is a copy of a video with a signed record, and no change was found in what is "
    "visible of it. But something was added over or around it, or it is mirrored, or it plays at another "
    "speed.",
}
_DOES_NOT_SHOW_BY_RECORD: dict[Verdict, str] = {
    "authentic": "It does not prove that the video is true, or was unedited before it was signed. The result "
    "is only as good as your trust in the signer's key, and a very small or very brief change can be missed.",
    "tampered": "It does not tell who made the change, or why. Heavy damage in one place can look like a "
    "forgery.",
}
_NO_RECORD = (
    "Only that none of these records matches. The video may be someone else's, may have no record here, or "
    "may have been processed so heavily that it is not recognised."
)
_LAYERS = {"mark": "its watermark", "record": "the signed record"}
_CLAUSES = {
    "picture changed": "the picture was changed",
    "sound changed": "the sound was changed",
    "picture and sound changed": "the picture and the sound were changed",
    "material removed": "material was removed",
    "material repeated": "material was repeated",
    "material reordered": "material was reordered",
    "other material inserted": "other material was inserted",
    "another marked file joined on": "another marked file was joined on",
}
_MANIFESTS = {
    "trusted": "intact, and signed by {signer}, whom you trust",
    "valid": "intact, and signed in the name of {signer}; nobody you trust vouches for that name",
    "invalid": "does not hold",
    "unreadable": "could not be read",
    "absent": "none; most tools and sites strip it, so this is no sign of forgery",
}
_SHARES = {
    200: "a two-hundredth", 100: "a hundredth", 70: "a seventieth", 50: "a fiftieth", 40: "a fortieth",
    30: "a thirtieth", 20: "a twentieth", 15: "a fifteenth", 10: "a tenth", 7: "a seventh", 5: "a fifth",
    3: "a third", 2: "half",
}  # fmt: skip
_LISTED, _TOLD = 12, 2  # alterations in a summary, and in a headline
_SLIGHT = 0.25  # seconds that are not worth a word


def headline(report: Report) -> str:
    return " ".join(story(report))


def story(report: Report) -> list[str]:
    """What happened, in a few sentences, the most important first. They hold no text from outside."""
    if report.verdict == "unverifiable":
        found = "Nothing was found to check it against." if report.signer else "No watermark was found."
        return [found, "This is no claim of forgery."]
    added, source = _repackaging(report), _source(report)
    if report.verdict == "tampered":
        if name := _wholly_changed(report):
            return [f"All of its {name} was changed or added after marking."]
        return [*_changes(report), *added, *([f"{source}."] if source else [])]
    if report.verdict == "partial":
        return [_sentence(unconfirmed(report)), *added, "No change was found in what could be checked."]
    unchanged = "no other change was found" if added else "no change was found"
    return [*added, _sentence(f"{source}, and {unchanged}" if source else f"{unchanged} since it was marked")]


def _changes(report: Report) -> list[str]:
    """One sentence on the alterations. A report of format 1 may be `tampered` by overlays alone."""
    groups = _alterations(report)
    if len(groups) > _TOLD:
        first = _moment(groups[0][0].start)
        return [f"It was changed in {len(groups)} places, the first at {first}."]
    return [_sentence(", and ".join(_change(group, report) for group in groups))] if groups else []


def _change(group: list[Segment], report: Report) -> str:
    start, end = _moment(min(each.start for each in group)), _moment(max(each.end for each in group))
    edits = dict.fromkeys(what(each, report) for each in group)
    if len(edits) > 1 and all(edit.endswith("changed") for edit in edits):
        edits = {KINDS["both"]: None}
    is_instant = start == end or all(each.kind == "cut" for each in group)
    when = f"at {start}" if is_instant else f"from {start} to {end}"
    return f"{_listed([_CLAUSES[edit] for edit in edits])} {when}"


def _source(report: Report) -> str:
    """Which seconds are which of the original, if it is one stretch of it."""
    if len(report.parts) != 1 or not (part := report.parts[0]).original:
        return ""
    is_all = part.end - part.start > report.duration - _SLIGHT
    is_whole = report.record and not any(report.record.trimmed)
    stretch = f"{between(*part.original)} of the original"
    subject = "This file" if is_all else f"Between {_moment(part.start)} and {_moment(part.end)}, this file"
    if report.verdict == "tampered":
        return "" if is_all and is_whole else f"{subject} is taken from {stretch}"
    return f"{subject} shows {'the original from start to end' if is_whole else stretch}"


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def _moment(time: float) -> str:
    return clock(round(time, 1))[:-1].removesuffix(".0")


def between(start: float, end: float) -> str:
    """Such as 0:03–0:07.5."""
    return f"{_moment(start)}–{_moment(end)}"


def _alterations(report: Report) -> list[list[Segment]]:
    """Segments that overlap in time are one alteration, unless one of them is a small part of the other."""
    groups: list[list[Segment]] = []
    for segment in (each for each in report.segments if not each.overlay):
        own = next((group for group in groups if any(_go_together(segment, each) for each in group)), None)
        if own is None:
            groups.append(own := [])
        own.append(segment)
    return groups


def _go_together(one: Segment, other: Segment) -> bool:
    gap = max(one.start, other.start) - min(one.end, other.end)
    lengths = sorted(each.end - each.start for each in (one, other))
    return gap < _SLIGHT and (one.kind == other.kind or lengths[1] < 2 * lengths[0] + 1)


def unconfirmed(report: Report) -> str:
    """Why a report is `partial`, as a clause."""
    for name, track in ("picture", report.visual), ("sound", report.audio):
        if track.status == "lost":
            return f"the {name} could not be confirmed"
    if report.signer and not report.record:
        return "its record was not found, so only its watermarks were checked"
    return "part of it is missing or could not be confirmed"


def _wholly_changed(report: Report) -> str:
    """The tracks that a segment takes up from end to end, in words."""
    kinds = {
        segment.kind
        for segment in report.segments
        if segment.end - segment.start >= 0.98 * report.duration and not segment.overlay
        if segment.kind == "audio" or where(segment) == "all over"
    }
    names = [name for kind, name in (("visual", "picture"), ("audio", "sound")) if kinds & {kind, "both"}]
    return " and ".join(names)


def _repackaging(report: Report) -> list[str]:
    sentences = []
    if added := list(dict.fromkeys(_overlay(each) for each in report.segments if each.overlay)):
        listed = _listed(sorted(added, key=lambda name: " or " in name))  # last, where it reads best
        sentences.append(
            _sentence(f"{listed} {'were' if added[1:] or 'captions' in listed else 'was'} added")
        )
    if report.visual.mirrored:
        sentences.append("The picture is mirrored.")
    if speed := report.off_speed:
        sentences.append(f"It was {'slowed' if speed < 1 else 'sped up'} to {speed:.2f} times its speed.")
    return sentences


def shows(report: Report) -> str:
    if report.verdict == "unverifiable" and report.signer:
        return _NO_RECORD
    return (SHOWS | (_SHOWS_BY_RECORD if report.record else {}))[report.verdict]


def does_not_show(report: Report) -> str:
    return (DOES_NOT_SHOW | (_DOES_NOT_SHOW_BY_RECORD if report.record else {}))[report.verdict]


def span(segment: Segment) -> str:
    return clock(segment.start) + ("" if segment.kind == "cut" else f" to {clock(segment.end)}")


def percent(probability: float) -> str:
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def lateness(offset: float) -> str:
    return f"{abs(offset):.2f} s {'late' if offset > 0 else 'early'}" if abs(offset) >= 0.005 else "on time"


def what(segment: Segment, report: Report) -> str:
    if segment.overlay:
        return f"{_overlay(segment)} added"
    for before, after in pairwise(report.parts):
        is_joint = abs(after.start - segment.end) < _SLIGHT and abs(before.end - segment.start) < _SLIGHT
        if is_joint and (edit := _joint(before, after, segment.kind)):
            return edit
    return KINDS[segment.kind]


def _joint(before: Part, after: Part, kind: Kind) -> str:
    """What the editor did between two parts, unless the segment's kind says it all."""
    if before.file_id != after.file_id:
        return "another marked file joined on" if kind == "cut" else ""
    if not (before.original and after.original):
        return ""
    jump = after.original[0] - before.original[1]
    if kind != "cut":
        return "other material inserted" if abs(jump) < (after.start - before.end) / 2 else ""
    if jump < 0:
        return (
            "material repeated" if after.original[1] > before.original[0] + _SLIGHT else "material reordered"
        )
    return ""


def _overlay(segment: Segment) -> str:
    if segment.kind == "audio":
        return "background sound"
    if not segment.box:
        return "other footage"
    return "a border around the picture" if segment.box == (0, 0, 1, 1) else "captions or a logo"


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _line(group: list[Segment], report: Report) -> str:
    """One alteration, or all overlays of one kind."""
    main = max(group, key=lambda each: each.end - each.start)
    whole = replace(main, start=min(each.start for each in group), end=max(each.end for each in group))
    when = _listed([*map(span, group[:_LISTED])]) if main.overlay and not main.box else span(whole)
    changes = ", ".join(dict.fromkeys(what(each, report) for each in group))
    places = [place.removeprefix("at ") for place in dict.fromkeys(map(where, group)) if place]
    if places and "all over" not in places:
        changes += f" at {_listed(places)}"
    return f"{when}  {changes}" + (
        "" if main.overlay else f" ({percent(max(each.probability for each in group))})"
    )


def where(segment: Segment) -> str:
    """Its ninth of the picture, or nothing if it has no box."""
    if not segment.box or (segment.overlay and segment.box == (0, 0, 1, 1)):
        return ""
    left, top, right, bottom = segment.box
    if (right - left) * (bottom - top) > 0.7:
        return "all over"
    down = ("top", "", "bottom")[int(1.5 * (top + bottom))]
    across = ("left", "", "right")[int(1.5 * (left + right))]
    return f"at the {f'{down} {across}'.strip() or 'centre'}"


def limits(report: Report) -> list[str]:
    """What could have been missed in this copy."""
    sentences = []
    if area := report.visual.reach:
        smaller = (
            f"smaller than about {_share(area)} of the picture"
            if area < 0.5
            else "to any part of the picture"
        )
        sentences.append(
            f"A change {smaller} could have been missed, as could one that is briefer than half a second."
        )
    if seconds := report.audio.reach:
        sentences.append(f"A change to the sound briefer than about {seconds:.2g} s could have been missed.")
    if any(each.overlay and where(each) for each in report.segments):
        sentences.append(
            "Captions and logos can hide or replace what was there, so compare them with the original."
        )
    return sentences


def claims(record: Provenance, signer: str | None) -> list[tuple[str, str]]:
    """What a record says of its video, and who signed it. Quotes set the signer's words apart from ours."""
    texts = {"Title": record.title, "Publisher": record.publisher}
    rows = [(name, f"“{text}”") for name, text in texts.items() if text]
    if record.date:
        rows.append(("Signed on", f"{record.date[:10]} at {record.date[11:16]} UTC"))
    return [
        *rows,
        ("Signed by", f"“{record.signer_name}”, key {signer}" if record.signer_name else str(signer)),
    ]


def details(report: Report) -> list[tuple[str, str]]:
    """Labelled facts, none of which is a finding of forgery."""

    def status(track: Visual | Audio) -> str:
        layers = " and ".join(_LAYERS[layer] for layer in track.layers if report.record)
        return STATUSES[track.status] + (layers and f" against {layers}")

    sound, offset, stretch = [status(report.audio)], report.audio.offset, report.audio.stretch
    if lags := [lag for lag in report.audio.path or () if lag is not None]:
        sound.append(f"between {lateness(min(lags))} and {lateness(max(lags))}")
    elif offset is not None and abs(offset) >= 0.02:
        sound.append(lateness(offset))
    if stretch is not None and abs(stretch - 1) >= 0.002:
        sound.append(f"at {1 / stretch:.3g} times its speed")
    picture = status(report.visual) + (", mirrored" if report.visual.mirrored else "")
    rows = [("Picture", picture), ("Sound", ", ".join(sound))]
    are_joined = len({part.file_id for part in report.parts}) > 1
    for number, part in enumerate(report.parts if len(report.parts) > 1 else (), 1):
        source = f"file {part.file_id}" if are_joined else "the original"
        source = f"{between(*part.original)} of {source}" if part.original else source
        rows.append((f"Part {number}", f"{between(part.start, part.end)} is {source}"))
    if report.original and len(report.parts) < 2:
        rows.append(("Covers", "{} to {} of the original".format(*map(clock, report.original))))
    if (record := report.record) and any(record.trimmed) and not are_joined:
        ends = zip(record.trimmed, ("start", "end"), strict=True)
        lost = " and ".join(f"{seconds:.1f} s from its {end}" for seconds, end in ends if seconds)
        rows.append(("Trimmed", f"the original lasts {clock(record.duration)}; this file lacks {lost}"))
    if report.file_id and not are_joined:
        rows.append(("File id", report.file_id))
    if record:
        rows += [("Record", record.file)]
    if report.c2pa:
        rows.append(("C2PA", _manifest(report.c2pa, report.file_id, record.sha256 if record else None)))
    return rows


def summary(report: Report) -> str:
    """A few lines for a terminal."""
    lines = [f"{report.file}: {report.verdict}. {headline(report)}"]
    groups, overlays = _alterations(report), [each for each in report.segments if each.overlay]
    lines += [f"  {_line(group, report)}" for group in groups[:_LISTED]]
    if len(groups) > _LISTED:
        lines.append(f"  and {len(groups) - _LISTED} more; --json lists them all")
    for name in dict.fromkeys(map(_overlay, overlays)):
        lines.append(f"  {_line([each for each in overlays if _overlay(each) == name], report)}")
    unsigned = report.c2pa is not None and report.c2pa.state == "absent"
    rows = [*(claims(report.record, report.signer) if report.record else ()), *details(report)]
    lines += [f"  {name}: {text}" for name, text in rows if not (unsigned and name == "C2PA")]
    lines += [f"  {note}" for note in (*limits(report), *report.notes)]
    return "\n".join(map(printable, lines))


def _share(area: float) -> str:
    """Rounded up, so that it promises no more than is known."""
    return next(name for parts, name in _SHARES.items() if area <= 1 / parts)


def _manifest(manifest: Manifest, file_id: str | None, record: str | None) -> str:
    text = _MANIFESTS[manifest.state].format(signer=manifest.signer or "an unnamed signer")
    if manifest.problem:
        text += f": {manifest.problem}"
    if manifest.file_id and file_id:
        same = manifest.file_id == file_id
        text += "; it names this file id" if same else f"; it names another file id, {manifest.file_id}"
    if manifest.record and record:
        text += f"; it names {'this' if manifest.record == record else 'another'} record"
    return text
