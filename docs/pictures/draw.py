"""Draws the picture that opens each model's page, by running the lines beneath it."""

import contextlib
import re
from pathlib import Path

HERE = Path(__file__).parent
OPENING = re.compile(r"\(pictures/.+\)\n\n```python\n((?s:.*?))```")

if __name__ == "__main__":
    for page in sorted(HERE.parent.glob("*.md")):
        for code in OPENING.findall(page.read_text("utf-8")):
            with contextlib.chdir(HERE):
                exec(code, {})
