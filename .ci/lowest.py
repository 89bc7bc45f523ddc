"""Print the requirements of the package and its tests, each pinned to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["metis"] + extras["test"]:
    # dask takes long to install, and the package never imports it.
    if not requirement.startswith(("control-moment", "dask")):
        print(requirement.replace(">=", "=="))
