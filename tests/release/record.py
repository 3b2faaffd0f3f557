"""Write the record of a release, and its saved results, from the release's own code.

git archive RELEASE momentreg | tar -x -C FOLDER
python -m tests.release.record FOLDER
"""

import json
import re
import sys
from pathlib import Path

HERE = Path(__file__).parent


def rounded(groups):
    """The entries of several dicts of lists of numbers, to nine digits."""
    return {
        key: [float(f"{number:.9g}") for number in numbers]
        for group in groups
        for key, numbers in group.items()
    }


def write_record(path, parts):
    """Write JSON with one entry on each line."""
    texts = []
    for part, entries in parts.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        texts.append(f'"{part}": {{\n' + ",\n".join(lines) + "\n}")
    path.write_text("{\n" + ",\n".join(texts) + "\n}\n", encoding="utf-8")


def save_result(result, name, folder):
    """Save a result, and beside it the summary that the file must always give."""
    path = folder / (re.sub(r"\W+", "-", name.lower()) + ".json")
    folder.mkdir(exist_ok=True)
    result.save(path)
    path.with_suffix(".txt").write_text(f"{result.summary()}\n", encoding="utf-8")


def main(release_folder):
    sys.path.insert(0, release_folder)
    import momentreg
    from tests.release import cases, kinds
    from tests.release.interface import interface

    assert Path(momentreg.__file__).is_relative_to(Path(release_folder).resolve())
    parts = {
        "interface": interface(),
        "numbers": rounded(map(cases.numbers, cases.METHODS)),
        "kinds": rounded(map(kinds.numbers, kinds.FITS)),
    }
    write_record(HERE / f"{momentreg.__version__}.json", parts)
    for name in kinds.FITS:
        save_result(kinds.fit(name), name, HERE / "saved" / momentreg.__version__)


if __name__ == "__main__":
    main(sys.argv[1])
