"""lava backends: each model by name, what it still needs, and a check that it works."""

import argparse

from lava_jax.cli.console import say
from lava_jax.errors import LavaError
from lava_jax.marks.catalogue import BACKENDS, Backend, Source, Track, parse
from lava_jax.text import printable

_OPTIONS: dict[Track, str] = {"picture": "visual", "sound": "audio"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for track, option in _OPTIONS.items():
        parser.add_argument(
            f"--{option}", metavar="NAME[:WEIGHTS]", help=f"show or test only this {track} backend"
        )
    parser.add_argument(
        "--check", action="store_true", help="test that a backend works, on a short clip (default: builtin)"
    )
    parser.add_argument("--clip", metavar="FILE", help="genuine, unmarked footage for the check to use")
    parser.add_argument("--forged", metavar="FILE", help="a forgery, to check a passive detector on")


def run(args: argparse.Namespace) -> int:
    specs = {track: spec for track, option in _OPTIONS.items() if (spec := getattr(args, option)) is not None}
    if args.check:
        return _check(specs or dict.fromkeys(_OPTIONS, "builtin"), args.clip, args.forged)
    if args.clip or args.forged:
        raise LavaError("--clip and --forged go with --check")
    chosen = [parse(spec, track) for track, spec in specs.items()]
    listed = chosen or [(backend, backend.locate(None)) for backend in BACKENDS]
    say("\n\n".join(_describe(backend, source) for backend, source in listed))
    return 0


def _describe(backend: Backend, source: Source) -> str:
    if needs := backend.needs(source):
        state = "not ready"
    elif source.weights:
        state = "files found; --check shows whether they work"
    else:
        state = "installed; downloads its weights unless given a path" if backend.downloads else "ready"
    options = " or ".join(f"--{_OPTIONS[track]}" for track in backend.loaders)
    rows = [("state", state), *(("needs", need) for need in needs)]
    if backend.downloads and not source.weights:
        rows.append(("weights", backend.weights))
    rows.append(("licence", backend.licence))
    if backend.runs_code:
        rows.append(("runs code", f"from {backend.runs_code}"))
    lines = (f"  {label:<10} {printable(text)}" for label, text in rows)
    return "\n".join([f"{backend.name} ({options}): {backend.role}", *lines])


def _check(specs: dict[Track, str], clip: str | None, forged: str | None) -> int:
    from lava_jax.pipeline.selfcheck import self_check

    failed = set()
    for track, spec in specs.items():
        say(f"--{_OPTIONS[track]} {printable(spec)}")
        for check in self_check(spec, track, source=clip, forged=forged):
            say(f"  {'pass' if check.passed else 'FAIL'}  {check.claim} ({check.measured})")
            if not check.passed:
                failed.add(f"--{_OPTIONS[track]} {spec}")
    if failed:
        raise LavaError(f"{' and '.join(sorted(failed))} failed the check; do not rely on its verdicts")
    return 0
