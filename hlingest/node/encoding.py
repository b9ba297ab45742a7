"""Byte-order marks, which a file picks up when it passes through an editor."""

import codecs

BOM = codecs.BOM_UTF8


def foreign_encoding(head: bytes) -> str | None:
    """Why a file that starts with these bytes is not UTF-8, if that shows."""
    # Without a mark, UTF-16 shows by the zero beside each ASCII character.
    every_other_zero = [byte == 0 for byte in head[:4]] in ([False, True] * 2, [True, False] * 2)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        name = "UTF-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or every_other_zero:
        name = "UTF-16"
    else:
        return None
    return f"the file is {name}; convert it to UTF-8"
