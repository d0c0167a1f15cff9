"""The text of a file, however it is encoded or compressed."""

from __future__ import annotations

import fileinput
import json
import re
from pathlib import Path


def of(path: Path) -> str:
    """Return it with plain line ends and spaces. Bytes that are no text become U+FFFD, as only a comment has them."""
    with fileinput.hook_compressed(path, "rb") as stream:
        data = stream.read()
    text = data.decode(json.detect_encoding(data), errors="replace")
    return re.sub("\r\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a\0 \t\n") + "\n"
