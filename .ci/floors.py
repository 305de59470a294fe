"""Print pip constraints that hold each loop library at the lowest version that we declare."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]

for requirement in (*project["dependencies"], *extras["trio"], *extras["uvloop"]):
    floor = re.match(r"([\w.-]+)\s*>=\s*([\d.]+)", requirement)
    if floor is None:
        raise SystemExit(f"{requirement!r} declares no lowest version")
    print(f"{floor[1]}=={floor[2]}")
