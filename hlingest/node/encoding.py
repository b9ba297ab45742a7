"""Recognises byte-order marks and encodings that a file can pick up in a text editor."""

import codecs

BOM = codecs.BOM_UTF8


def foreign_encoding(head: bytes) -> str | None:
    """Returns an error message if a file's first bytes show UTF-16 or UTF-32, or else None."""
    # Without a BOM, UTF-16 shows by the zero beside each ASCII character.
    every_other_zero = [byte == 0 for byte in head[:4]] in ([False, True] * 2, [True, False] * 2)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        name = "UTF-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or every_other_zero:
        name = "UTF-16"
    else:
        return None
    return f"the file is {name}; convert it to UTF-8"
