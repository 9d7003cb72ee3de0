"""The README's quick start, run through psql as it is printed."""

import re
from pathlib import Path

from tests.support.gate import Gate

README = Path(__file__).parent.parent / "README.md"


def test_the_quick_start_gives_what_its_comments_say(cluster):
    scripts = re.findall(r"```sql\n(.*?)```", README.read_text(), re.DOTALL)
    assert len(scripts) == 2
    with Gate(cluster) as gate:
        for script in scripts:
            done = gate.psql("-qAt", input=script)
            promised = re.findall(r";  -- (.*)", script)
            errors = [text.removeprefix("ERROR: ") for text in promised if text.startswith("ERROR")]
            found = re.findall(r"ERROR:  (.*)", done.stderr)
            assert (done.returncode, len(found)) == (0, len(errors)), done.stderr
            assert [text[: len(start)] for text, start in zip(found, errors, strict=True)] == errors
            assert done.stdout.splitlines() == [text for text in promised if not text.startswith("ERROR")]
