"""Write the record of a release from its own code.

git archive RELEASE momentreg | tar -x -C FOLDER
python -m tests.release.record FOLDER
"""

import json
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    import momentreg
    from tests.release import cases

    assert Path(momentreg.__file__).is_relative_to(Path(sys.argv[1]).resolve())
    values = {key: v for method in cases.METHODS for key, v in cases.numbers(method).items()}
    rounded = {key: [float(f"{x:.9g}") for x in v] for key, v in values.items()}
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(v)}" for key, v in entries.items())
        + "\n}"
        for part, entries in (("interface", cases.interface()), ("numbers", rounded))
    ]
    target = Path(__file__).with_name(f"{momentreg.__version__}.json")
    target.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
