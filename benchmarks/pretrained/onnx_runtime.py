"""A classifier in ONNX Runtime, in float32 and by the recipe for int8 in the manual."""

from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace

import torch
from torch import Tensor, nn

from torch_genten.support.extras import require

from .baselines import Batch


class Session:
    """Is called as the model was, and has the size of its file in `megabytes`."""

    def __init__(self, path: Path) -> None:
        runtime = require("onnxruntime", "this experiment")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        # Its idle threads would go on spinning, and slow down whichever model is timed next.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        self._session = runtime.InferenceSession(path, options)
        self.megabytes = path.stat().st_size / 1e6

    def __call__(self, pixel_values: Tensor) -> list[Tensor]:
        outputs = self._session.run(None, {"pixel_values": pixel_values.numpy()})
        return list(map(torch.from_numpy, outputs))


def sessions(model: nn.Module, batches: Sequence[Batch], folder: Path) -> tuple[Session, Session]:
    """Returns the model in float32 and in int8."""
    quantization = require("onnxruntime.quantization", "this experiment")
    wide, narrow = folder / "float32.onnx", folder / "int8.onnx"
    example, sizes = (batches[0]["pixel_values"],), ({0: torch.export.Dim.DYNAMIC},)
    torch.onnx.export(
        model, example, wide, dynamic_shapes=sizes, external_data=False, verbose=False
    )
    feeds = ({name: tensor.numpy() for name, tensor in batch.items()} for batch in batches)
    reader = SimpleNamespace(get_next=lambda: next(feeds, None))
    options = {"per_channel": True, "reduce_range": True}
    unsigned = quantization.QuantType.QUInt8
    quantization.quantize_static(wide, narrow, reader, activation_type=unsigned, **options)
    return Session(wide), Session(narrow)
