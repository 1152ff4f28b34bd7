"""The entry point of `torch-genten`, which answers `--help` and bad flags without loading torch."""

import gc

from .arguments import INTERRUPTED, make_parser


def main() -> int:
    """Runs the command, and returns its exit status."""
    make_parser().parse_args()
    # Importing torch makes many objects that live to the end. The garbage collector would scan
    # them during the import and again at the exit, which takes longer than reading most files.
    gc.disable()
    try:
        from torch_genten.cli import main as run
    except (ImportError, OSError, MemoryError) as error:
        raise SystemExit(f"torch-genten: error: {str(error) or 'out of memory'}") from None
    except KeyboardInterrupt:
        return INTERRUPTED
    finally:
        gc.freeze()
        gc.enable()
    return run()
