"""Install the package as users do, outside the checkout, and run the README's example there.

The install is read-only, and the user's home is new.

Usage: python .ci/check_install.py wheel sdist git
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
UV = [sys.executable, "-m", "uv", "--quiet"]

AFTER_THE_EXAMPLE = """
import importlib.metadata, importlib.resources, importlib.util, sys
import arviz as az
assert lb.__version__ == importlib.metadata.version("pymc-lossbayes")
assert lb.__file__.startswith(sys.prefix), lb.__file__
assert importlib.resources.files(lb).joinpath("py.typed").is_file()
assert not any(map(importlib.util.find_spec, ["distributed", "sklearn"])), "an extra came along"
idata.to_netcdf("result.nc")
assert az.from_netcdf("result.nc").posterior.equals(idata.posterior)

try:
    lb.sample_dp(model=model, executor="dask")
except TypeError as error:
    assert "[dask]" in str(error), error
else:
    raise AssertionError("a bad executor was accepted")
"""

IS_READ_ONLY = """
import os, pymc_lossbayes as lb
assert not os.access(lb.__path__[0], os.W_OK, effective_ids=True), "the install can be written to"
"""

MEDIAN_REGRESSION = """
import numpy as np, pymc as pm
df = lb.datasets.engel()
with pm.Model():
    line = pm.Flat("a") + pm.Flat("b") * df["income"].to_numpy()
    lb.LossLikelihood("food", lb.losses.absolute, line, observed=df["foodexp"])
    fit = lb.find_minimum()
# From rq(foodexp ~ income, data = engel), in R's quantreg.
np.testing.assert_allclose([fit["a"], fit["b"]], [81.48225, 0.5601806], rtol=1e-6)
"""


def install(source: str, folder: Path) -> Path:
    """Build and install in an empty folder, and return the package's own folder."""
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
    return next(folder.glob("env/lib/*/site-packages/pymc_lossbayes"))


def run(code: str, folder: Path) -> None:
    """Run code in the folder's environment, with the folder's home, and bound by file modes."""
    # Root ignores file modes through this capability. Another user might not reach root's Python.
    dropped = ["--inh-caps=-dac_override", "--bounding-set=-dac_override"]
    prefix = ["setpriv", *dropped] if os.geteuid() == 0 else []
    others = ("NUMBA_", "PYTENSOR", "PYTHON", "XDG_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(others)}
    environment["HOME"] = str(folder / "home")
    command = [*prefix, folder / "env" / "bin" / "python", "-c", IS_READ_ONLY + code]
    subprocess.run(command, cwd=folder, env=environment, check=True)


def contents(package: Path) -> dict[Path, int]:
    """When each file and folder was last changed."""
    return {path: path.stat().st_mtime_ns for path in (package, *package.rglob("*"))}


def check(source: str, folder: Path) -> None:
    """Install and run in an empty folder. Any failure raises."""
    package, home = install(source, folder), folder / "home"
    home.mkdir()
    before = contents(package)
    # Only the folders: uv links the files to those in its cache.
    for path in filter(Path.is_dir, before):
        path.chmod(0o555)

    readme = (ROOT / "README.md").read_text("utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    run(example + AFTER_THE_EXAMPLE + MEDIAN_REGRESSION, folder)
    assert contents(package) == before, "something was written into the install"


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as temporary:
            check(name, Path(temporary))
        print(f"The {name} install works.")
