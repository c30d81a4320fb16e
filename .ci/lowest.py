"""Print each dependency at the lowest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

for each in tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]["dependencies"]:
    print(each.replace(">=", "=="))
