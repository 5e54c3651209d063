"""A call that a release accepted must mean the same in every later one.

`saved/signatures_*.json` hold `public_signatures()` as each release gave it. Never
regenerate one: a new release gets a new file.
"""

import json
from pathlib import Path

import pytest

from .signatures import parameters, public_signatures

FILES = sorted((Path(__file__).parent / "saved").glob("signatures_*.json"))
# Defaults that gave wrong results. One perplexity cut plain blobs into pieces.
CORRECTED = {4: {"GraphClustering": ["perplexity"]}}


def lost(then, now):
    """Return the parameters that were dropped, moved, changed or made compulsory."""
    kept = {name: rest for name, *rest in now}
    changed = []
    for place, (name, kind, *default) in enumerate(then):
        if kind.startswith("VAR"):
            same = any(kind == other for _, other, *_ in now)
        elif kind == "KEYWORD_ONLY":
            same = name in kept and (not default or kept[name][1:] == default)
        else:
            same = now[place : place + 1] and now[place][:2] == [name, kind]
            same = same and (not default or now[place][2:] == default)
        changed += [] if same else [name]
    known = {name for name, *_ in then}
    required = [name for name, kind, *default in now if not (default or "VAR" in kind)]
    return changed + [name for name in required if name not in known]


@pytest.mark.parametrize("release", [1, 2, 3, 4, 5, 6, 7])
def test_no_released_name_or_argument_is_lost(release):
    released = json.loads(FILES[0].with_stem(f"signatures_{release}").read_text())
    now = public_signatures()
    assert set(released) <= set(now)
    changed = {n: p for n, then in released.items() if (p := lost(then, now[n]))}
    assert changed == CORRECTED.get(release, {})


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda a, b=1, new=0, *, c=2, **more: 0, []),
        (lambda a, b=1, **more: 0, ["c"]),
        (lambda a, *, b=1, c=2, **more: 0, ["b"]),
        (lambda a, b=5, *, c=2: 0, ["b", "more"]),
        (lambda a, b=1, *, c=2, new, **more: 0, ["new"]),
    ],
)
def test_the_comparison_sees_each_kind_of_break(later, expected):
    first = parameters(lambda a, b=1, *, c=2, **more: 0)
    assert lost(first, parameters(later)) == expected
