"""Text, however it was saved."""

import codecs


def decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            # Keys and numbers are ASCII, so the choice of code page can affect only names.
            text = raw.decode("cp1252", errors="replace")
    return text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
