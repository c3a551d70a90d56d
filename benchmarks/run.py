"""Run every benchmark, or those named, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

from _options import OPTIONS, chosen

HERE = Path(__file__).parent

if __name__ == "__main__":
    names = sorted(path.stem for path in HERE.glob("[!_]*.py"))
    flags, failed = ["--device", OPTIONS.device, *["--write"] * OPTIONS.write], []
    for name in chosen([name for name in names if not name.startswith(("fit_", "render_", "run"))]):
        if subprocess.run([sys.executable, HERE / f"{name}.py", *flags]).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
