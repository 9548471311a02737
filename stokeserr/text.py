"""Numbers as text, and users' text in a FITS header, which takes only printable ASCII."""

import re


def to_digits(number: float, digits: int = 2) -> str:
    """Round a number to some significant digits, and write it as 120 rather than 1.2e+02."""
    return f"{float(f'{number:.{digits}g}'):g}"


def header_text(text: object) -> str:
    """Return text as printable ASCII, with backslash escapes for everything else."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in str(text))


def original_text(text: str) -> str:
    """Undo `header_text`, for the characters that can be shown."""

    def character(escape: re.Match) -> str:
        found = chr(int(escape[0][2:], 16))
        return found if found.isprintable() and not found.isascii() else escape[0]

    return re.sub(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})", character, text)
