"""What a file that is not MPS looks like, and how to convert it."""

import re

_HIGHS = 'h = highspy.Highs(); h.readModel("model.lp"); h.writeModel("model.mps")'
_ARRAYS = "Load its numbers, and pass them to solve_qp"
_UNPACK = "Unpack it; only gzip is read directly"
#: The start of the content, and what to say.
_BINARY = (
    (b"PK\x03\x04", f"a spreadsheet. {_ARRAYS}. If it is a zip archive, unpack it"),
    (b"\xd0\xcf\x11\xe0", f"a spreadsheet. {_ARRAYS}"),
    (b"MATLAB ", f"a MATLAB file. {_ARRAYS}; scipy.io.loadmat reads them"),
    (b"BZh", f"a bzip2 file. {_UNPACK}"),
    (b"\xfd7zXZ", f"an xz file. {_UNPACK}"),
    (b"\x28\xb5\x2f\xfd", f"a zstd file. {_UNPACK}"),
)
_TEXT = (
    (
        r"(?i)(?:\*.*\n)*+(?:STOCH|TIME)\b",
        "a part of SMPS. Read it with read_smps, or name the stoch file .sto",
    ),
    (
        r"[gb]\d+ \d+ \d+",
        "AMPL's NL format. Read it with read_nl, or name the file .nl",
    ),
    (
        r"(?i)(?:\s*\\.*\n)*+\s*(?:min|max)(?:imi[sz]e|imum)?\b",
        f"LP format. Write MPS from the model instead, or convert it: {_HIGHS}",
    ),
    (r"(?:[^,;\n*]*[,;].*\n){2}", f"a spreadsheet's CSV. {_ARRAYS}"),
)


def other_format(content: bytes, text: str) -> str | None:
    """For content that could not be read as MPS. `text` is its start, decoded."""
    hints = [hint for start, hint in _BINARY if content.startswith(start)]
    if not re.search(r"(?im)^ROWS\b", text):
        hints += [hint for pattern, hint in _TEXT if re.match(pattern, text)]
    return f"this is not MPS; it looks like {hints[0]}" if hints else None
