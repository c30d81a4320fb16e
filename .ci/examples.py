"""Run the code blocks of some pages as typed, in a new folder for each. Use the Python that has the wheel."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

# These need the checkout, and .ci/run does their work itself.
_OF_THE_CHECKOUT = ("make ", "pip install ")


def run(page: Path) -> None:
    """The shell blocks run first, and then the Python blocks, as one program."""
    blocks = re.findall(r"```(sh|python)\n(.*?)```", text := page.read_text("utf-8"), re.S)
    blocks = [("python", text)] if page.suffix == ".py" else blocks
    shell = [code for kind, code in blocks if kind == "sh" and not code.startswith(_OF_THE_CHECKOUT)]
    program = "\n".join(code for kind, code in blocks if kind == "python")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        commands = [*(["bash", "-ec", code] for code in shell), [sys.executable, "-c", program]]
        for command in commands:
            subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path, "MPLBACKEND": "agg"}, check=True)
        if not (Path(folder) / "report.html").stat().st_size:
            raise SystemExit(f"{page} left no report.")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(Path(name))
