"""The entry point of `torch-genten`, which answers `--help` and bad flags without loading torch."""

from .arguments import INTERRUPTED, make_parser


def main() -> int:
    """Runs the command, and returns its exit status."""
    make_parser().parse_args()
    try:
        from torch_genten.cli import main as run
    except ImportError as error:
        raise SystemExit(f"torch-genten: error: {error}") from None
    except KeyboardInterrupt:
        return INTERRUPTED
    return run()
