import importlib
from pathlib import Path

import pytest

EXAMPLES = sorted(path.stem for path in (Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_runs_and_saves_a_plot(name, tmp_path, capsys):
    importlib.import_module(f"examples.{name}").main(["--quick", "--output", str(tmp_path)])
    assert any(path.stat().st_size > 5000 for path in tmp_path.glob("*.png"))
    assert "nan" not in capsys.readouterr().out.lower().split()
