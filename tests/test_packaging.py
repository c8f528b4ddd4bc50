"""An editable install finds every package, so only this shows at once that the wheel would lack one."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_lists_every_package():
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]
    found = set()
    for name in ("mipscore", "mipsview"):
        top = ROOT / setup["package-dir"][name]
        found |= {".".join((name, *file.parent.relative_to(top).parts)) for file in top.rglob("*.py")}
    assert "mipscore.io" in found
    assert found - set(setup["packages"]) == set()
