"""The `rolegate` command."""

import io
import os
import signal
import sys
from collections.abc import Sequence

from proxy.cli.options import UsageError, read_options


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0 for success, 1 for a failure or a finding of `doctor`, and 2 for bad options."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Reports carry users' names, which the terminal's encoding may lack.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = read_options(sys.argv[1:] if arguments is None else arguments, os.environ)
        # Imported late, so that --help and a mistyped option answer at once.
        from proxy.cli.commands import run

        return run(options)
    except UsageError as error:
        print(f"rolegate: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
