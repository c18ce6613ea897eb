"""Put the study's files into the wheel, for `voltvar init`. Everything else is in pyproject.toml."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithTemplate(build_py):
    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            template = Path(self.build_lib) / "voltvar" / "template"
            shutil.rmtree(template, ignore_errors=True)
            patterns = Path("MANIFEST.in").read_text(encoding="utf-8").split()[1:]
            for path in (path for pattern in patterns for path in Path().glob(pattern)):
                (template / path).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, template / path)


setup(cmdclass={"build_py": BuildWithTemplate})
