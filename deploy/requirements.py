"""Print the dependencies in ./pyproject.toml, with those of some extras: python requirements.py '[train]'"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
print(*project["dependencies"], sep="\n")
for extra in re.findall(r"[\w-]+", sys.argv[1]):
    print(*project["optional-dependencies"][extra], sep="\n")
