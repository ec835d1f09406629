"""Prints pip's constraints for the oldest versions that a user's installation may have."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [requirement for name in ("dask", "files", "plot") for requirement in project["optional-dependencies"][name]]
for requirement in [*project["dependencies"], *extras]:
    if bound := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=(.+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
print("pyparsing<3.3")  # Later ones warn of the names that the oldest matplotlib calls.
