"""Running a command: its output, its notices and its errors."""

import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from numba.core import event

from agents.cli.parser import build_parser


class _CompileNotice(event.Listener):
    is_due = True

    def on_start(self, compilation: Any) -> None:
        if self.is_due:
            self.is_due = False
            print("\rCompiling; later runs reuse the result...", file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        pass


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, with 1 if a check or a run failed, with 2 on bad input, or 130 on Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), event.install_listener("numba:compile", _CompileNotice()):
            warnings.showwarning = lambda message, *_, **__: print(
                f"Note: {message}", file=sys.stderr
            )
            facts, text = arguments.run(arguments)
        print(json.dumps(_for_json(facts), indent=2) if arguments.json else text, flush=True)
    except KeyboardInterrupt as interruption:
        print(f"\nInterrupted. {interruption}".rstrip(), file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
        if os.environ.get("MADP_TRACEBACK"):
            raise
        print(f"madp: error: {error}", file=sys.stderr)
        return 2
    return int(isinstance(facts, dict) and facts.get("ok") is False)
