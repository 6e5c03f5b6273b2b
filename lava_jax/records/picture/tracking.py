"""Registers each received frame on a record's copy: which frame it shows, and through which warp.

A frame starts from the match of the one before. Where that fails, keypoints find the original anew, and the
frames that were lost meanwhile are tracked backwards from there. Under a pan a shift looks like a delay, so
each moment that is tried gets its own warp.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool

from lava_jax.media import PictureTrack
from lava_jax.media.tracks import ahead
from lava_jax.records.picture.frames import Copy, Picture, Received, covered
from lava_jax.records.picture.similarity import Cells, agreement, described, similarity, whole_cells
from lava_jax.sync import warp as warps
from lava_jax.sync.edits import EditList
from lava_jax.sync.warp import IDENTITY, Warp

_NEAR = 48  # frames on each side of the expected one that are always tried
_LEAP = 0.25, 2.5  # similarity that a frame loses for each step from the expected one, and at most
_DROP = 0.88  # a share of the similarity: of the last frame's, that is suspect, and of a rival's, that ties
# Agreements: that ends the search, that matches without corners, and below which no corner is tried.
_SURE, _ALIKE, _UNRELATED = 0.8, 0.5, 0.15
_RETRY, _WAITING = 1.0, 64  # seconds between searches while the track is lost, and frames that wait for one
_SAME = 0.3  # pixels within which a warp is the identity
_TELLING = 60  # distinct keypoints, with which a frame would have been found
_BLANK = 2.0  # grey levels, of which a codec leaves nothing to recognise
_ROUNDS = 4
# A shift of a pixel that goes unseen does no harm, so a warp that holds still is seldom fitted.
_STILL, _REFIT = 0.4, 0.25  # seconds for which it must not have moved, and then between its fits
_HELD = 0.93  # the share of the similarity at the last fit, below which it is fitted at once


@dataclass(frozen=True, eq=False)
class Match:
    """A received frame, pulled back through `warp`, beside the original frame `number`.

    Attributes:
        anchored: Whether corners confirm the warp.
        registered: False if this is only what the frames around it lead one to expect.
        foreign: Whether keypoints show that it is no frame of the original.
    """

    received: Received
    warp: Warp
    picture: Picture
    covered: Bool[np.ndarray, "height width"]
    shown: Bool[np.ndarray, "cells"]
    cells: Cells
    number: int = 0
    similarity: float = 0.0
    agreement: float = 0.0
    anchored: bool = False
    registered: bool = False
    foreign: bool = False


class Tracker:
    """`guess` and `placed` are the clock and the warp that a mark or the sound suggests."""

    def __init__(self, copy: Copy, guess: EditList | None = None, placed: Warp | None = None) -> None:
        self.copy, self.guess, self.placed = copy, guess, IDENTITY if placed is None else placed
        self.pace = guess.speed if guess else 1.0
        self.jitter = 1.6 * max(copy.period, 0.03)  # seconds by which a new frame rate moves a frame

    def __call__(self, track: PictureTrack) -> Iterator[Match]:
        for match in self._matches(track):
            match.received.release()
            yield match

    def _matches(self, track: PictureTrack) -> Iterator[Match]:
        history: list[tuple[float, float]] = []  # the time and the lag of the latest matches
        lost: list[Match] = []
        last, fitted, moved_at, due, is_foreign = None, None, -np.inf, -np.inf, False
        for frame in ahead(track):
            received = Received(frame, track)
            lag = float(np.median([lag for _, lag in history])) if last else self._guessed(frame.time)
            is_still = frame.time > moved_at + _STILL and not lost
            held: Match | None = self._held(received, fitted, lag) if fitted and is_still else None
            match = held or self._followed(received, last, lag)
            has_slipped = not (last and match.registered and match.agreement > _SURE * last.agreement)
            is_guess = bool(lost) and match.registered and not match.anchored
            if has_slipped and match.agreement < _SURE and (frame.time >= due or is_guess):
                match, due = self._searched(match, lag), frame.time + _RETRY
                is_foreign = not match.registered and self._is_telling(received)
            if match.registered:
                yield from self._backwards(lost, match)
                yield match
                if lost or not has_slipped:
                    due = min(due, frame.time + _RETRY / 4)
                history = [each for each in history if each[0] > frame.time - _RETRY]
                history.append((frame.time, self._lag(match)))
                if match.warp is not (last.warp if last else IDENTITY):
                    moved_at = frame.time
                last, fitted, lost, is_foreign = match, fitted if match is held else match, [], False
            else:
                lost.append(replace(match, foreign=is_foreign))
                if len(lost) > _WAITING or frame.time - lost[0].received.time > 1.1 * _RETRY:
                    yield lost.pop(0)
        if lost and lost[-1].received.time > due - _RETRY / 2:
            match = self._searched(lost[-1], lag)
            if match.registered:
                lost = [*self._backwards(lost[:-1], match), match]
        yield from lost

    def _backwards(self, lost: list[Match], last: Match) -> list[Match]:
        """One more search is made, since the editor may have jumped to another framing."""
        found, lag, has_searched = list(lost), self._lag(last), False
        for at in reversed(range(len(lost))):
            match = self._followed(lost[at].received, last, lag)
            if not (match.registered or has_searched):
                match, has_searched = self._searched(match, lag), True
            if match.registered:
                last = match
            found[at] = replace(match, foreign=lost[at].foreign and not match.registered)
        return found

    def _held(self, received: Received, fitted: Match, lag: float) -> Match | None:
        """Through the warp of the frame that was last `fitted`, and on time, if it still fits as well."""
        if received.time > fitted.received.time + _REFIT:
            return None
        seen, expected = self._seen(received, fitted.warp, fitted), self._due(received, lag)
        match = self._beside(seen, self._likest(seen, expected, expected, 2))
        if abs(match.number - expected) > 1 or match.similarity < _HELD * fitted.similarity:
            return None
        return replace(match, anchored=fitted.anchored, registered=True)

    def _followed(self, received: Received, last: Match | None, lag: float) -> Match:
        """`lag` is the usual one of late, which a stray match does not move."""
        expected = self._due(received, lag)
        if last is None:
            return self._settled(self._seen(received, self.placed), expected, None)
        seen, next_one = self._seen(received, last.warp, last), self._due(received, self._lag(last))
        match = self._settled(seen, expected, next_one)
        if match.similarity < _DROP * last.similarity:
            rivals = {next_one, self._likest(seen, expected, None)} - {expected, match.number}
            match = self._best(seen, expected, match, *(self._refitted(seen, n) for n in rivals))
        if match.similarity < _DROP * last.similarity and match.warp is not last.warp:
            match = self._climbed(match, expected, (1,))
        return match

    def _settled(self, seen: Match, expected: int, near: int | None) -> Match:
        """The better of the expected frame and the likest one, which is sought `near` a frame or anywhere."""
        likest = self._likest(seen, expected, near)
        if agreement(seen.cells, self.copy.cells[likest], seen.shown) < _UNRELATED:
            return self._beside(seen, expected)
        match = self._refitted(seen, likest)
        if likest != expected:
            match = self._best(seen, expected, match, self._refitted(seen, expected))
        if match.warp is not seen.warp and (likest := self._likest(match, expected, near)) != match.number:
            match = self._best(seen, expected, match, self._refitted(match, likest))
        return match

    def _searched(self, start: Match, lag: float) -> Match:
        """It starts from the clock, since the frame that is likest through a wrong warp may be any."""
        match, received = start, start.received
        expected = self._due(received, self._guessed(received.time) if self.guess else lag)
        for warp, number in self._candidates(received, expected):
            found = self._settled(self._seen(received, warp), number, None)
            if found.registered and (not match.registered or _DROP * found.similarity > match.similarity):
                match = found
            if match.agreement > _SURE:
                break
        return self._climbed(match, expected, (1, 3, 1)) if match.anchored and match is not start else match

    def _candidates(self, received: Received, expected: int) -> Iterator[tuple[Warp, int]]:
        """Warps, each with a frame: the usual framings, and then those that keypoints suggest."""
        yield IDENTITY, expected
        if abs(np.log(wider := received.aspect / self.copy.track.aspect)) > 0.03:
            for across, down in (wider, 1), (1, 1 / wider):
                centred = [[across, 0, (1 - across) / 2], [0, down, (1 - down) / 2], [0, 0, 1]]
                yield np.array(centred), expected
        for numbers in [expected], self.copy.keyframes:
            has_found = False
            for mirrored in False, True:  # both, since a face is nearly its own mirror image
                pairs = {n: received.keypoints.matches(self.copy.keypoints(n, mirrored)) for n in numbers}
                for number in sorted(pairs, key=lambda n: -len(pairs[n][0]))[:2]:
                    if (warp := warps.through(*pairs[number], self.copy.size)) is not None:
                        has_found = True
                        yield warp, number
                        break
            if has_found:
                return

    def _climbed(self, match: Match, expected: int, strides: tuple[int, ...]) -> Match:
        """Walks to the neighbouring frames, in each stride, for as long as one of them fits better."""
        tried = {match.number}
        for stride in strides:
            while True:
                beside = {match.number - stride, match.number + stride} - tried
                numbers = [number for number in sorted(beside) if 0 <= number < len(self.copy)]
                if not numbers:
                    break
                tried.update(numbers)
                match = self._best(None, expected, match, *(self._refitted(match, n) for n in numbers))
        return match

    def _best(self, seen: Match | None, expected: int, *matches: Match) -> Match:
        """With another warp than `seen` has, another moment can fit too, so it must fit clearly better."""

        def merit(match: Match) -> tuple[bool, float]:
            distance = abs(match.number - expected)
            has_strayed = seen and match.warp is not seen.warp and distance * self.copy.period > self.jitter
            return match.registered, match.similarity * (_DROP if has_strayed else 1) - _leap(distance)

        return max(matches, key=merit)

    def _refitted(self, seen: Match, number: int) -> Match:
        match = self._beside(seen, number)
        for _ in range(_ROUNDS):
            change = warps.correction(
                warps.texture(match.picture.luma), self.copy.texture(number), match.covered
            )
            if change is None or not warps.is_sound(warp := change @ match.warp):
                break
            match = replace(match, anchored=True, registered=True)
            if warps.apart(warp, IDENTITY, self.copy.size) < _SAME:
                warp = IDENTITY
            if change is IDENTITY or warp is match.warp:
                break
            moved = self._beside(self._seen(match.received, warp), number)
            if moved.similarity < _DROP * match.similarity:
                break
            match = replace(moved, anchored=True, registered=True)
            if warps.apart(change, IDENTITY, self.copy.size) < 2:
                break
        return match

    def _seen(self, received: Received, warp: Warp, like: Match | None = None) -> Match:
        """`like` has the same warp."""
        picture = received.pulled_back(warp, self.copy.size)
        inside = like.covered if like else covered(warp, self.copy.size)
        shown = like.shown if like else whole_cells(inside)
        return Match(received, warp, picture, inside, shown, described(picture.luma, shown))

    def _beside(self, seen: Match, number: int) -> Match:
        cells = self.copy.cells[number]
        fit = float(similarity(seen.cells[None], cells[None])[0, 0])
        agreed = agreement(seen.cells, cells, seen.shown)
        if agreed < _ALIKE and _is_blank(seen.picture) and _is_blank(self.copy[number]):
            agreed = 1.0
        return replace(
            seen, number=number, similarity=fit, agreement=agreed, anchored=False, registered=agreed > _ALIKE
        )

    def _likest(self, seen: Match, expected: int, near: int | None, reach: int = _NEAR) -> int:
        tried = slice(0, None) if near is None else slice(max(0, near - reach), near + reach + 1)
        fits = similarity(seen.cells[None], self.copy.cells[tried])[0]
        return tried.start + int(np.argmax(fits - _leap(tried.start + np.arange(len(fits)) - expected)))

    def _is_telling(self, received: Received) -> bool:
        originals = [self.copy.keypoints(number, False).distinct for number in self.copy.keyframes]
        return min(received.keypoints.distinct, float(np.median(originals))) >= _TELLING

    def _lag(self, match: Match) -> float:
        return float(self.copy.times[match.number]) - self.pace * match.received.time

    def _due(self, received: Received, lag: float) -> int:
        return int(self.copy.nearest(self.pace * received.time + lag))

    def _guessed(self, time: float) -> float:
        return float(self.guess.marked_at(np.array([time]))[0]) - self.pace * time if self.guess else 0.0


def _is_blank(picture: Picture) -> bool:
    """Without the rim, into which a page around it bleeds."""
    return bool(picture.luma[8:-8:4, 8:-8:4].std() < _BLANK)


def _leap(frames: np.ndarray | int) -> np.ndarray:
    return np.minimum(_LEAP[0] * np.abs(frames), _LEAP[1])
