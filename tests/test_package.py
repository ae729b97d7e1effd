import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "rainfield", source / "rainfield", ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = {str(p.relative_to(source)) for p in source.glob("rainfield/**/*") if p.is_file()}
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert wanted <= set(wheel.namelist())
        wheel.extractall(tmp_path / "installed")
    code = "import rainfield as rf; print(rf.Storm.__name__, rf.__file__)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "installed")}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=tmp_path)
    assert printed.decode().startswith(f"Storm {tmp_path}")


def test_set_up_says_so_if_there_is_no_python(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("pyproject.toml", "requirements.lock"):
        shutil.copy(ROOT / name, tmp_path)
    script, environment = tmp_path / "scripts" / "setup.sh", os.environ | {"PYTHON": "false"}
    result = subprocess.run(["sh", script], env=environment, capture_output=True, text=True)
    assert result.returncode == 1 and "needs Python 3.12" in result.stderr


UNPATCHED = """
import inspect, sys
import arviz, numba, pymc, scipy.stats, xarray
import pytensor.link.numba.dispatch  # which itself replaces a method of llvmlite

def functions():
    for name, module in list(sys.modules.items()):
        if not name.startswith("rainfield"):
            owners = [module, *filter(inspect.isclass, list(vars(module).values()))]
            for owner in owners:
                for key, value in list(vars(owner).items()):
                    if inspect.isfunction(value):
                        yield (name, getattr(owner, "__name__", ""), key), value

before = dict(functions())
import rainfield as rf
for part in (rf, rf.models, rf.samplers, rf.evaluation, rf.report):
    [getattr(part, name) for name in part.__all__]
storm = rf.simulate("rounded-gauge", scans=3, rows=6, columns=6, gauges=4, random_seed=1)
rf.merge(rf.fit(rf.models.rounded_gauge(storm), draws=4, tune=2, cores=1, progressbar=False))
after = dict(functions())
print("changed:", [key for key, value in before.items() if after.get(key) is not value])
"""


@pytest.mark.long
def test_no_function_of_another_library_is_replaced():
    printed = subprocess.check_output([sys.executable, "-c", UNPATCHED], text=True)
    assert printed.splitlines()[-1] == "changed: []"
