"""The entry point of `torch-genten`, which answers `--help` and bad flags without loading torch."""

import gc

from .arguments import INTERRUPTED, make_parser


def main() -> int:
    """Runs the command, and returns its exit status."""
    make_parser().parse_args()
    # Torch's import makes many lasting objects. To search them for garbage, then and again at
    # the exit, would take longer than reading most files.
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
