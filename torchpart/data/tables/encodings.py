"""Telling a text file's encoding."""

import codecs
import re
from pathlib import Path

from torchpart.errors import InputError

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_WESTERN = ("àâæçéèêëîïôœùûü", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòóù", "åæøé", "åäöé")
"""The accented letters of French, German, Spanish, Portuguese, Italian, Danish and Swedish."""
_SIGNS = "\xa0–—‘’“”…€°µ²±×·"


def detect(path: Path, given: str | None, notes: list[str]) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    if given is not None:
        return given
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 20 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError("it is not text. Save it as CSV, or give it its proper suffix, such as .xlsx.")
    foreign, western, mixed = None, True, False
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if line.isascii():
                continue
            try:
                line.decode("utf-8")
                mixed = True
            except UnicodeError:
                for word in re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", line):
                    if foreign is None or (western and not _is_western(word)):
                        foreign, western = (number, word), _is_western(word)
    if foreign is None:
        return "utf-8"
    readings = {page: foreign[1].decode(page, "replace") for page in ("cp1252", "cp1250", "cp1251", "mac_roman")}
    if mixed:
        raise InputError(
            f"line {foreign[0]} is not UTF-8, but others are. Save it again as 'CSV UTF-8', or set data.encoding."
        )
    if western:
        notes.append(
            f"The file is not UTF-8, so it was read as Western European (cp1252), which makes {readings['cp1252']!r} "
            f"of a word in line {foreign[0]}. If that is wrong, set data.encoding."
        )
        return "cp1252"
    shown = ", ".join(f"{word!r} in {page}" for page, word in readings.items())
    raise InputError(
        f"it is not UTF-8, and its code page cannot be told: line {foreign[0]} has {shown}. "
        "Set data.encoding to the right one, or save the file as 'CSV UTF-8'."
    )


def _is_western(word: bytes) -> bool:
    """Whether cp1252 makes a word of one Western language. Other code pages seldom do, and hardly ever throughout."""
    text = word.decode("cp1252", "replace").lower()
    accented = [letter for letter in text if not letter.isascii() and letter not in _SIGNS]
    return 2 * len(accented) <= len(text) + 1 and any(set(accented) <= set(letters) for letters in _WESTERN)
