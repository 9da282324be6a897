"""Read the Rongelap measurements from a CSV or .rda file, or simulate some of the same design."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

MAX_BYTES, MAX_SITES = 2**22, 1000
COLUMNS = {
    "east_m": {"eastm", "east", "easting", "x"},
    "north_m": {"northm", "north", "northing", "y"},
    "count": {"count", "counts", "data"},
    "seconds": {"seconds", "time", "unitsm"},
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Sites:
    east: np.ndarray  # metres
    north: np.ndarray
    count: np.ndarray
    seconds: np.ndarray

    def __post_init__(self) -> None:
        if not 3 <= len(self.count) <= MAX_SITES:
            raise ValueError(f"there are {len(self.count)} sites, and the example takes 3 to {MAX_SITES}")
        places = np.c_[self.east, self.north]
        repeated = ~np.isin(np.arange(len(places)), np.unique(places, axis=0, return_index=True)[1])
        for wrong, reason in (
            (~np.isfinite([self.east, self.north, self.count, self.seconds]).all(axis=0), "has a missing value"),
            ((self.count < 0) | (self.count % 1 != 0), "has a count that is not a whole number of at least 0"),
            (self.seconds <= 0, "has a time that is not positive"),
            (repeated, "is at the same place as an earlier one"),
        ):
            if wrong.any():
                raise ValueError(f"site {wrong.argmax() + 1} {reason}")

    def __str__(self) -> str:
        return (
            f"{len(self.count)} sites centred on ({self.east.mean():.2f}, {self.north.mean():.2f}) m, "
            f"with {self.count.sum():.0f} counts in {self.seconds.sum():.1f} s"
        )


def simulate_sites(seed: int = 0) -> Sites:
    """Like the survey: a 200 m grid along a narrow island, and four 5 by 5 grids at 40 m."""
    rng = np.random.default_rng(seed)
    coarse = [(200.0 * (n // 2) - 6000, 200.0 * (n % 2) + 3.5 * (n // 2) ** 2 - 3400) for n in range(57)]
    fine = [(x + 40 * (n // 5) + 20, y + 40 * (n % 5) + 20) for x, y in coarse[6::14] for n in range(25)]
    east, north = np.array(coarse + fine).T
    correlation = np.exp(-9.5 * np.hypot(east - east[:, None], north - north[:, None]) / 1000)
    field = 0.55 * np.linalg.cholesky(correlation) @ rng.standard_normal(len(east))
    seconds = rng.choice([200.0, 300.0, 400.0, 1000.0, 1800.0], len(east), p=[0.05, 0.55, 0.2, 0.15, 0.05])
    return Sites(east, north, rng.poisson(seconds * np.exp(1.8 + field)).astype(float), seconds)


def read_sites(path: str | Path) -> Sites:
    path = Path(path).expanduser()
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES // 2**20} MiB, far more than these data take")
    return _read_rda(path) if path.suffix.lower() in (".rda", ".rdata") else _read_csv(_text(path.read_bytes()))


def _read_rda(path: Path) -> Sites:
    try:
        import rdata
    except ImportError as error:
        raise ImportError("an .rda file needs the rdata package: pip install rdata") from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it knows no constructor for the class "geodata", and needs none
            data = rdata.read_rda(path)["rongelap"]
        columns = (
            *np.asarray(data["coords"], float).T,
            np.asarray(data["data"], float),
            np.asarray(data["units.m"], float),
        )
    except Exception as error:
        raise ValueError(f"it does not hold geoRglm's `rongelap`, with coords, data and units.m ({error!r})") from error
    return Sites(*columns)


def _text(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:64]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # a code page; digits and the columns' names are the same in all of them


def _header(cells: list[str]) -> list[int] | None:
    """Where each column is, if this row names them all."""
    names = [re.sub("[^a-z]", "", cell.lower()) for cell in cells]
    places = [[n for n, name in enumerate(names) if name in spellings] for spellings in COLUMNS.values()]
    if not all(places):
        return None
    if any(len(found) > 1 for found in places):
        raise ValueError(f"its header names a column twice: {cells}")
    return [found[0] for found in places]


def _is_blank_or_comment(cells: list[str]) -> bool:
    """A spreadsheet's error, such as #N/A, also starts with #, and its row must not vanish."""
    return not "".join(cells).strip() or bool(re.match(r"#+\s|#$|```", cells[0]))


def _read_csv(text: str) -> Sites:
    for delimiter in ",;\t| ":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, cells) for cells in reader if not _is_blank_or_comment(cells)]
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num} is not CSV: {error}") from error
        for position, (_, header) in enumerate(rows):
            if places := _header(header):
                return _read_rows([row for row in rows[position + 1 :] if row[1] != header], header, places)
    raise ValueError(f"no line of it names the columns {', '.join(COLUMNS)}")


def _read_rows(rows: list[tuple[int, list[str]]], header: list[str], places: list[int]) -> Sites:
    for line, cells in rows:
        if len(cells) <= max(places) or "".join(cells[len(header) :]).strip():
            raise ValueError(f"line {line} has {len(cells)} cells, where the header has {len(header)}: {cells}")
    values = [
        [_number(cells[place], line, name) for place, name in zip(places, COLUMNS, strict=True)] for line, cells in rows
    ]
    return Sites(*np.array(values).reshape(-1, 4).T)


def _number(cell: str, line: int, column: str) -> float:
    """In any common spelling, apart from 1,234 and 1.234, which can each be read in two ways."""
    text = re.sub(r"[\s'’]", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    where = f"line {line} has {cell!r} for {column}"
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
        raise ValueError(f"{where}, which may mean thousands or decimals; save numbers with no thousands separator")
    if "," in text and "." in text:
        text = text.replace("," if text.index(",") < text.index(".") else ".", "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{where}, which is not a number") from None
