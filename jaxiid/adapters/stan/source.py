"""The blocks and declarations of a Stan program that the compiler has accepted.

The compiler's own tree has a format that changes with each release, so this much is read from the text. Whatever has a
value, such as a size, is left for the runtime to work out.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from jaxiid.adapters.stan.files import read_text

_SKIPPED = re.compile(r'#include\s*(?:"([^"]+)"|<([^>]+)>|(\S+))|//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_SQUARE = "corr_matrix", "cov_matrix", "cholesky_factor_corr", "cholesky_factor_cov"
_KINDS = (
    r"int|real|tuple|complex|simplex|(?:positive_)?ordered|(?:complex_)?(?:row_)?vector|(?:unit|sum_to_zero)_vector|"
    r"(?:complex_|sum_to_zero_|row_stochastic_|column_stochastic_)?matrix|" + "|".join(_SQUARE)
)
_DECLARATION = re.compile(rf"\b(?:array\s*\[( *)\]\s*)?({_KINDS})\b\s*(?:<([^>]*)>)?\s*(?:\[( *)\])?([^;]*);")


class Declaration(NamedTuple):
    name: str
    kind: str  # such as `int` or `simplex`
    sizes: list[str]  # an expression for each axis
    limits: dict[str, str]  # such as `lower`
    end: int  # of its statement, in its block


def outline(code: str) -> str:
    """With whatever stands inside brackets blanked out, so that places in it are places in the code."""
    parts, depth = [], 0
    for part in re.split(r"([][(){}])", code):
        depth -= part in (")", "]", "}")
        parts.append(" " * len(part) if depth > 0 else part)
        depth += part in ("(", "[", "{")
    return "".join(parts)


def split(code: str, separator: str) -> list[str]:
    """At a pattern, where it stands outside all brackets."""
    cuts = [place for match in re.finditer(separator, outline(code)) for place in match.span()]
    return [code[start:end].strip() for start, end in zip([0, *cuts[1::2]], [*cuts[::2], len(code)], strict=True)]


def names_in(code: str) -> set[str]:
    """Of variables, and not of functions."""
    return set(re.findall(r"\b[A-Za-z]\w*\b(?!\s*\()", code))


def with_calls(code: str, function: str, rewrite: Callable[[str, str], str]) -> str:
    """Each outermost call of a function that matches the pattern becomes rewrite(its name, its arguments)."""
    if not (match := re.search(rf"\b({function})\s*\(", code)):
        return code
    rest = code[match.end() - 1 :]
    end = outline(rest).index(")")
    return code[: match.start()] + rewrite(match[1], rest[1:end]) + with_calls(rest[end + 1 :], function, rewrite)


@dataclass(frozen=True)
class Program:
    """With its includes in place, and no comments. Strings lose their punctuation, which could pass for code."""

    blocks: dict[str, str]

    @classmethod
    def read(cls, text: str, folder: Path) -> "Program":
        code = _expanded(text, folder)
        found = re.finditer(r"([a-z][a-z\s]*)\{( *)\}", outline(code))
        return cls({" ".join(match[1].split()): code[slice(*match.span(2))] for match in found})

    @property
    def text(self) -> str:
        return "\n".join(f"{name} {{{body}}}" for name, body in self.blocks.items())

    def up_to(self, last: str, body: str | None = None) -> "Program":
        """Without the blocks after `last`, which may get another body."""
        names = list(self.blocks)
        kept = {name: self.blocks[name] for name in names[: names.index(last) + 1]}
        return Program(kept if body is None else kept | {last: body})

    def rewritten(self, names: Sequence[str], rewrite: Callable[[str], str]) -> "Program":
        return Program({name: rewrite(body) if name in names else body for name, body in self.blocks.items()})

    def declared(self, *blocks: str) -> list[Declaration]:
        return [each for block in blocks for each in self._declared.get(block, ())]

    @cached_property
    def _declared(self) -> dict[str, list[Declaration]]:
        return {name: list(_declarations(body)) for name, body in self.blocks.items() if name != "functions"}


def _expanded(text: str, folder: Path) -> str:
    def replaced(match: re.Match[str]) -> str:
        if match[0].startswith('"'):
            return '"' + re.sub(r"[][(){};~|]", " ", match[0][1:-1]).replace("_lp", " lp") + '"'
        if not (name := match[1] or match[2] or match[3]):
            return " "
        places = [within / name.lstrip("/") for within in (folder, Path.cwd())]  # as Stan looks for it
        return _expanded(read_text(next(filter(Path.is_file, places), Path(name)), "The included file"), folder) + "\n"

    return _SKIPPED.sub(replaced, text)


def _declarations(body: str) -> Iterator[Declaration]:
    """Those that stand in the block itself, and not in a scope inside it."""
    for match in _DECLARATION.finditer(outline(body)):
        outer, limits, inner = ([] if match[n] is None else split(body[slice(*match.span(n))], ",") for n in (1, 3, 4))
        inner *= 2 if match[2] in _SQUARE and len(inner) == 1 else 1
        named = {key.strip(): value.strip() for key, _, value in (limit.partition("=") for limit in limits)}
        for name in re.findall(r"(?:^|,)[\s()]*(\w+)", match[5]):
            yield Declaration(name, match[2], outer + inner, named, match.end())
