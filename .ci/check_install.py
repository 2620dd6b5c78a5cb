"""Install the package as users do, outside the checkout, and run the README's example there.

Usage: python .ci/check_install.py wheel sdist git
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
UV = [sys.executable, "-m", "uv", "--quiet"]

AFTER_THE_EXAMPLE = """
import importlib.util, sys
assert lb.__file__.startswith(sys.prefix), lb.__file__
assert importlib.resources.files(lb).joinpath("py.typed").is_file()
assert not any(map(importlib.util.find_spec, ["distributed", "sklearn"])), "an extra came along"
idata.to_netcdf("result.nc")
assert az.from_netcdf("result.nc").posterior.equals(idata.posterior)
"""


def check(source: str, folder: Path) -> None:
    """Build, install and run in an empty folder. Any failure raises."""
    if source == "git":
        requirement = f"git+{ROOT.as_uri()}"
    else:
        subprocess.run(
            [*UV, "build", f"--{source}", "--out-dir", "dist", ROOT], cwd=folder, check=True
        )
        requirement = str(next((folder / "dist").glob("pymc_lossbayes*")))
    python = folder / "env" / "bin" / "python"
    subprocess.run([*UV, "venv", "--python", sys.executable, "env"], cwd=folder, check=True)
    subprocess.run([*UV, "pip", "install", "--python", python, requirement], cwd=folder, check=True)
    example = re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
    )[0]
    subprocess.run([python, "-c", example + AFTER_THE_EXAMPLE], cwd=folder, check=True)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as temporary:
            check(name, Path(temporary))
        print(f"The {name} install works.")
