"""`fespde example`. It needs no Firedrake."""

import shlex
import shutil
from importlib import resources
from pathlib import Path

from ..atomic import writing
from ..errors import InputError, unknown_name

PROBLEM = "problem.toml"


def examples() -> dict[str, Path]:
    folders = Path(str(resources.files("fespde.examples"))).glob(f"*/{PROBLEM}")
    return {path.parent.name: path.parent for path in sorted(folders)}


def example(name: str | None, folder: Path | None) -> None:
    known = examples()
    if name is None:
        for each, source in known.items():
            title = (source / PROBLEM).read_text(encoding="utf-8").splitlines()[0]
            print(f"{each:<13}{title.lstrip('# ')}")
        return
    if name not in known:
        raise InputError(unknown_name("example", name, known))
    folder = folder or Path(name)
    sources = [path for path in sorted(known[name].iterdir()) if path.is_file()]
    with writing(folder):
        if taken := [each.name for each in sources if (folder / each.name).exists()]:
            raise InputError(f"{folder / taken[0]} already exists. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for source in sources:
            shutil.copyfile(source, folder / source.name)
    print(f"Wrote {', '.join(each.name for each in sources)} to {folder}. Run it with")
    print(" ", shlex.join(["fespde", "run", str(folder / PROBLEM), "-o", str(folder / "out")]))
