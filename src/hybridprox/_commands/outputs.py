"""The files that commands write, and their progress bar."""

import csv
import io
import json
import math
import os
import platform
import shutil
import sys
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from tqdm import tqdm

FORMAT_VERSION = 1


def progress_bar(total: int | None, unit: str) -> Any:
    """A bar on standard error if that is a terminal, else nothing."""
    return tqdm(total=total, unit=f" {unit}", leave=False, disable=None, file=sys.stderr)


def machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        models = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = models[0].partition(":")[2].strip() if models else processor
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in ("hybridprox", "numpy", "scipy")},
    }


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    content = _finite({"format_version": FORMAT_VERSION, **document})
    _write(path, (json.dumps(content, indent=1, allow_nan=False) + "\n").encode())


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns or list(rows[0]))
    writer.writeheader()
    writer.writerows({key: _as_text(cell) for key, cell in row.items()} for row in rows)
    _write(path, text.getvalue().encode())


def _as_text(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula. A name that starts
    with one gets another, so that dropping the first always restores the name."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r'")) else cell


def write_text(path: Path, text: str) -> None:
    _write(path, text.encode())


def write_figure(path: Path, figure: Any) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=130)
    _write(path, image.getvalue())


def _write(path: Path, content: bytes) -> None:
    """Replaces a file whole, so that a failure leaves the old one as it was."""
    if path.exists() and not path.is_file():  # a pipe or a terminal
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f".hybridprox-{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
