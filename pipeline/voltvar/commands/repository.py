"""The git repository that DVC needs around a new study, and the first commit that its experiments start from."""

import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

_STAND_IN = {"user.name": "voltvar", "user.email": "voltvar@localhost"}


def give_dvc_a_repository(folder: Path, names: Iterable[str]) -> None:
    """Commit the study's files, by their `names`, if its repository is new. The user's own history is left alone."""
    if not (shutil.which("git") and _in_repository(folder)):
        if not (local := folder / ".dvc" / "config.local").exists():
            local.write_text("[core]\n    no_scm = true\n")
    elif _is_new_repository(folder) and _commit(folder, names):
        print("The study's files, with the copies of yours, are the first commit of its git repository.")
    else:
        print("Commit the study before `dvc exp run`, which can delete a params.yaml that git lacks. In its folder:")
        print('  git add . && git commit -m "Add the study" .')


def _git(folder: Path, *arguments: str, given: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(["git", *arguments], cwd=folder, input=given, capture_output=True, check=False)


def _in_repository(folder: Path) -> bool:
    """Make one, unless the folder lies in a repository that does not ignore it."""
    is_tracked = _git(folder, "check-ignore", "-q", "dvc.lock").returncode == 1
    return is_tracked or _git(folder, "init", "-q").returncode == 0


def _is_new_repository(folder: Path) -> bool:
    """Whether nothing is committed or staged in it."""
    has_commit = _git(folder, "rev-parse", "--verify", "HEAD").returncode == 0
    return not has_commit and not _git(folder, "ls-files", ":/").stdout


def _commit(folder: Path, names: Iterable[str]) -> bool:
    # Git adds all but the files that it is told to ignore, and its status then says only that there were some.
    listed = "\0".join(names).encode()
    _git(folder, "--literal-pathspecs", "add", "--pathspec-from-file=-", "--pathspec-file-nul", given=listed)
    _ensure_author(folder)
    return _git(folder, "commit", "-q", "-m", "Make the study").returncode == 0


def _ensure_author(folder: Path) -> None:
    """DVC's experiments are commits too, so a stand-in author has to stay in the repository's settings."""
    for setting, value in _STAND_IN.items():
        if _git(folder, "config", setting).returncode != 0:
            _git(folder, "config", setting, value)
            print(f"Git has no {setting}, so this repository uses {value}. Change it with `git config {setting}`.")
