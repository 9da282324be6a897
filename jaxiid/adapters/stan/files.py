"""Programs and data files, as people save them."""

import codecs
import json
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def read_text(path: Path, subject: str) -> str:
    """As Windows and its editors save it too."""
    try:
        raw = path.expanduser().read_bytes()
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise ValueError(f"{subject} {str(path)!r} cannot be read: {error.strerror}.") from error
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # Stan itself is ASCII, so only comments and labels can differ
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_data(data: Any) -> Mapping[str, Any]:
    """From a dict, JSON text or a file."""
    if isinstance(data, os.PathLike) or (isinstance(data, str) and not data.lstrip("\ufeff \t\r\n").startswith("{")):
        return _parsed(read_text(Path(data), "The data file"), f"The data file {os.fspath(data)!r}")
    if isinstance(data, str):
        return _parsed(data.lstrip("\ufeff"), "The data text")
    if not (data is None or hasattr(data, "items")):
        raise TypeError(f"data must be a dict, JSON text or the path of a JSON file, not a {type(data).__name__}.")
    return {} if data is None else dict(data.items())


def _parsed(text: str, subject: str) -> dict[str, Any]:
    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for name, count in Counter(name for name, _ in pairs).items():
            if count > 1:
                raise ValueError(f"{subject} gives {name!r} {count} times. Keep one.")
        return dict(pairs)

    try:
        # CmdStan also reads a bare Inf, which Python spells out.
        text = re.sub(r'("(?:[^"\\]|\\.)*")|\bInf\b', lambda match: match[1] or "Infinity", text)
        data = json.loads(text, object_pairs_hook=once)
    except (json.JSONDecodeError, RecursionError) as error:
        hint = " It looks like R's dump format; write it with cmdstanr::write_stan_json." if "<-" in text else ""
        raise ValueError(f"{subject} is not valid JSON: {error}.{hint}") from error
    if not isinstance(data, dict):
        raise ValueError(f"{subject} must hold one JSON object, with an entry for each variable.")
    return data
