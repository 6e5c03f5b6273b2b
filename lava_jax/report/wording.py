"""The report in plain words, for the terminal and the page alike."""

from lava_jax.report.model import Audio, Kind, Manifest, Report, Segment, Status, Verdict, Visual
from lava_jax.text import clock, printable

KINDS: dict[Kind, str] = {
    "visual": "picture changed",
    "audio": "sound changed",
    "both": "picture and sound changed",
    "cut": "material removed",
}
STATUSES: dict[Status, str] = {"ok": "checked", "lost": "could not be checked", "absent": "no such track"}
SHOWS: dict[Verdict, str] = {
    "authentic": "This file carries the mark, and the mark is still in place in all that could be "
    "checked. Compression, resizing or a trimmed start or end does not count as a change.",
    "tampered": "This file carries the mark, but in the places listed the mark is missing or out of order. "
    "That is what replacing, covering or cutting material leaves behind.",
    "repackaged": "This file carries the mark, and no change was found in what remains to be seen of the "
    "original. But something was laid over it, or it is mirrored, or plays at another speed.",
    "partial": "What could be checked shows no forgery. But a track is missing, silenced or unreadable, or "
    "the file's record was not found, so the file as a whole is not confirmed.",
    "unverifiable": "Only that no mark was found. The file was never marked, was marked with another key, "
    "or has been processed so heavily that the mark is gone.",
}
DOES_NOT_SHOW: dict[Verdict, str] = {
    "authentic": "That what it shows is true, or was unedited before marking. Anyone who holds the key can "
    "mark any file, and a very small or very brief change can go unseen.",
    "tampered": "Who made the change, why, or what was there before. Heavy damage in one place removes the "
    "mark just as a forgery does.",
    "repackaged": "That it is fair to the original. A caption can lie or hide something, and another speed "
    "can make a speaker seem drunk or frantic.",
    "partial": "That the unchecked part is forged, or that it is genuine. Heavy compression can destroy a "
    "mark, and so can replacing a whole track.",
    "unverifiable": "That the file is forged, or that it is genuine. Most files carry no mark.",
}
_SHOWS_BY_RECORD: dict[Verdict, str] = {
    "authentic": "This file matches the signed record of the original in all that could be checked. "
    "Compression, resizing or a trimmed start or end does not count as a change.",
    "tampered": "This file is a copy of a video with a signed record, but in the places listed it differs "
    "from that original.",
    "repackaged": "This file is a copy of a video with a signed record, and no change was found in what "
    "remains to be seen of it. But something was laid over it, or it is mirrored, or plays at another speed.",
}
_DOES_NOT_SHOW_BY_RECORD: dict[Verdict, str] = {
    "authentic": "That what it shows is true, or was unedited before it was signed. It is only as good as "
    "your trust in the signer's key, and a very small or very brief change can go unseen.",
    "tampered": "Who made the change, or why. Heavy damage in one place is a difference just as a "
    "forgery is.",
}
_NO_RECORD = (
    "Only that none of these records matches. The video may be someone else's, may have no record here, or "
    "may have been processed so heavily that it is not recognised."
)
_LAYERS = {"mark": "its mark", "record": "the signed record"}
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
_LISTED = 12


def headline(report: Report) -> str:
    if report.verdict == "authentic":
        return "No change was found since it was marked."
    if report.verdict == "tampered" and (name := _wholly_changed(report)):
        return f"All of its {name} was changed or added after marking."
    if report.verdict == "tampered":
        count = sum(not segment.overlay for segment in report.segments) or len(report.segments)
        return f"It was changed after marking, in {count} place{'s' * (count != 1)}."
    if report.verdict == "unverifiable" and report.signer:
        return "It matches no mark or record that was looked for. This is no claim of forgery."
    if report.verdict == "unverifiable":
        return "No mark was found. This is no claim of forgery."
    reason = unconfirmed(report)
    sentences = [f"{reason[0].upper()}{reason[1:]}."] if report.verdict == "partial" else []
    if changes := _repackaging(report):
        return " ".join([*sentences, *changes, "No other change was found."])
    return " ".join([*sentences, "No change was found in what could be checked."])


def unconfirmed(report: Report) -> str:
    """Why a report is `partial`, as a clause."""
    for name, track in ("picture", report.visual), ("sound", report.audio):
        if track.status == "lost":
            return f"the {name} could not be confirmed"
    if report.signer and not report.record:
        return "its record was not found, so only its marks were checked"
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
    if any(segment.overlay for segment in report.segments):
        sentences.append("A logo or captions were added; read what they say.")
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
    joins = segment.kind == "cut" and any(part.start == segment.start for part in report.parts[1:])
    if joins:
        return "another marked file joined on"
    return "logo or caption added" if segment.overlay else KINDS[segment.kind]


def where(segment: Segment) -> str:
    """Its ninth of the picture, or nothing if it has no box."""
    if not segment.box:
        return ""
    left, top, right, bottom = segment.box
    if (right - left) * (bottom - top) > 0.7:
        return "all over"
    down, across = (
        ("top", "", "bottom")[int(1.5 * (top + bottom))],
        ("left", "", "right")[int(1.5 * (left + right))],
    )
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
        sentences.append(f"A change {smaller} could have been missed in this copy.")
    if seconds := report.audio.reach:
        sentences.append(f"A change to the sound briefer than about {seconds:.2g} s could have been missed.")
    return sentences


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
    for number, part in enumerate(report.parts, 1):
        marked = "{} to {} of ".format(*map(clock, part.original)) if part.original else ""
        rows.append(
            (f"Part {number}", f"{clock(part.start)} to {clock(part.end)} is {marked}file {part.file_id}")
        )
    if report.original and not report.parts:
        rows.append(("Covers", "{} to {} of the file as marked".format(*map(clock, report.original))))
    if (record := report.record) and any(record.trimmed) and not report.parts:
        ends = zip(record.trimmed, ("start", "end"), strict=True)
        lost = " and ".join(f"{seconds:.1f} s from its {end}" for seconds, end in ends if seconds)
        rows.append(("Trimmed", f"the original lasts {clock(record.duration)}; this file lacks {lost}"))
    if report.file_id and not report.parts:
        rows.append(("File id", report.file_id))
    if record:
        rows += [("Record", record.file), ("Signed by", str(report.signer))]
    if report.c2pa:
        rows.append(("C2PA", _manifest(report.c2pa, report.file_id, record.sha256 if record else None)))
    return rows


def summary(report: Report) -> str:
    """A few lines for a terminal."""
    lines = [f"{report.file}: {report.verdict}. {headline(report)}"]
    for segment in sorted(report.segments, key=lambda segment: segment.overlay)[:_LISTED]:
        change = f"{what(segment, report)} {where(segment)}".strip()
        lines.append(f"  {span(segment)}  {change} ({percent(segment.probability)})")
    if len(report.segments) > _LISTED:
        lines.append(f"  and {len(report.segments) - _LISTED} more; --json lists them all")
    unsigned = report.c2pa is not None and report.c2pa.state == "absent"
    lines += [f"  {name}: {text}" for name, text in details(report) if not (unsigned and name == "C2PA")]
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
