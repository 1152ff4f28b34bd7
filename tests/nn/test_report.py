"""The report's errors, agreement, work and time, against counts that are made by hand."""

import pytest
import torch
import transformers as hf
from torch import nn

from torch_genten.nn import compress
from torch_genten.nn.compression import timing

pytestmark = pytest.mark.filterwarnings("ignore:.*(badly changed|shrunk only)")


def relative_error(found, expected):
    return ((found - expected).norm() / expected.norm()).item()


def centred(logits):
    return logits - logits.mean(-1, keepdim=True)


class Model(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)


def test_a_large_mean_does_not_hide_the_error_of_logits_in_a_plain_tensor():
    model, x = nn.Linear(64, 100), torch.randn(256, 64)
    model.bias.data -= 7
    with pytest.warns(UserWarning, match="badly changed"):
        smaller, report = compress(model, layers="*", calibration=x.split(32))
    found, expected = smaller(x[-32:]), model(x[-32:])
    assert relative_error(found, expected) < 0.1
    wanted = relative_error(centred(found), centred(expected))
    assert report.output_error == pytest.approx(wanted, rel=1e-3)
    assert report.agreement == (found.argmax(1) == expected.argmax(1)).sum() / 32
    assert f"same top class in {report.agreement:.0%} of 32 cases" in str(report)


def test_an_error_in_the_mean_still_counts_where_the_output_may_be_no_logits():
    parts = {"layer": nn.Linear(64, 64)}
    model = Model(lambda m, x: m.layer(x)[:, :1] + x.new_tensor([[-0.1, 0.1]]), **parts)
    x = torch.randn(256, 64)
    smaller, report = compress(model, ratio=20, layers="*", calibration=x.split(32))
    assert report.output_error == pytest.approx(
        relative_error(smaller(x[-32:]), model(x[-32:])), rel=1e-3
    )


def test_each_output_has_its_own_error_and_the_worst_is_the_model_s():
    model = Model(
        lambda m, x: {"<b>\n": m.conv(x), "features": [x.mean((2, 3)) * k for k in range(1, 10)]},
        conv=nn.Conv2d(32, 32, 3),
    )
    x = torch.randn(64, 32, 8, 8)
    smaller, report = compress(model, calibration=x.split(8))
    wanted = relative_error(smaller.conv(x[-8:]), model.conv(x[-8:]))
    assert [output.name for output in report.outputs[:2]] == ["<b>\n", "features[0]"]
    assert [output.error for output in report.outputs] == pytest.approx(
        [wanted] + [0] * 9, rel=1e-4
    )
    assert report.output_error == report.outputs[0].error
    assert report.agreement is None
    assert "<b>\n" not in str(report)
    assert "and 2 more" in str(report)


@pytest.mark.parametrize("decoded", [6, 4])
def test_a_decoder_s_logits_have_the_decoder_s_mask(decoded):
    config = hf.T5Config(d_model=48, d_kv=12, d_ff=48, num_layers=1, num_heads=4, vocab_size=50)
    model, tokens = hf.T5ForConditionalGeneration(config).eval(), torch.randint(50, (16, 6))
    batch = {"input_ids": tokens, "decoder_input_ids": tokens}
    batch["attention_mask"] = (torch.arange(6) < 2).expand(16, 6).long()
    if decoded < 6:
        batch["decoder_attention_mask"] = (torch.arange(6) < decoded).expand(16, 6).long()
    report = compress(model, ratio=2, layers="*.q", calibration=[batch], shared_factors=False)[1]
    compared = {output.name: output.compared for output in report.outputs}
    assert compared == {"logits": report.held_out * decoded, "encoder_last_hidden_state": 0}


@pytest.mark.parametrize(("kind", "gates"), [(nn.LSTM, 4), (nn.GRU, 3)])
def test_the_work_of_a_recurrent_layer_is_counted(kind, gates):
    parts = {"rnn": kind(16, 32, bidirectional=True, batch_first=True), "head": nn.Linear(64, 64)}
    model = Model(lambda m, x: m.head(m.rnn(x)[0]), **parts)
    step = 2 * gates * 32 * (16 + 32) + 64 * 64
    for calibration, steps in ((None, 1), ([torch.randn(8, 5, 16)], 5)):
        report = compress(model, layers="*", calibration=calibration)[1]
        assert report.model_multiply_adds.before == steps * step


def test_the_work_of_attention_is_counted_also_on_torch_s_fused_path():
    model = nn.Sequential(
        nn.Linear(32, 32), nn.TransformerEncoderLayer(32, 2, 48, batch_first=True)
    )
    report = compress(model.eval(), layers="0", calibration=[torch.randn(8, 5, 32)])[1]
    assert report.model_multiply_adds.before == 5 * (5 * 32 * 32 + 2 * 32 * 48 + 2 * 5 * 32)
    assert torch.backends.mha.get_fastpath_enabled()


def test_a_view_of_a_parameter_may_be_a_layer_s_input():
    parts = {"queries": nn.Parameter(torch.randn(1, 8, 64)), "layer": nn.Linear(64, 64)}
    model = Model(lambda m, x: m.layer(m.queries.expand(len(x), -1, -1)) + x, **parts)
    report = compress(model, layers="*", calibration=torch.randn(16, 8, 64).split(4))[1]
    assert report.model_multiply_adds.before == 8 * 64 * 64


def test_a_failure_in_counting_does_not_lose_the_result(monkeypatch):
    monkeypatch.setattr(timing, "Work", lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="known layers alone.*ZeroDivisionError"):
        smaller, report = compress(nn.Linear(64, 64), layers="*", calibration=[torch.randn(9, 64)])
    assert report.model_multiply_adds == (64 * 64, smaller.rank * 128)
    assert report.seconds is None


def test_the_time_is_the_median_for_the_first_batch(monkeypatch):
    def seconds(model, batch):
        return (0.003 if isinstance(model, nn.Linear) else 0.002) * len(batch)

    monkeypatch.setattr(timing, "_seconds", seconds)
    report = compress(nn.Linear(64, 64), layers="*", calibration=torch.randn(25, 64).split(10))[1]
    assert report.seconds == pytest.approx((0.03, 0.02, 10, 15, False))
    assert "a batch of 10 takes 20.0 ms in place of 30.0: a speed-up of 1.50" in str(report)


def test_a_layer_that_does_more_work_is_named():
    # The first stage sees the four times as many pixels that the stride would pass over.
    model = nn.Sequential(nn.Conv2d(64, 64, 1, stride=2))
    with pytest.warns(UserWarning, match=r"0 is smaller, but does 1\.88 times the multiply-adds"):
        report = compress(model, ratio=1.2, layers="*")[1]
    assert "does more work" in str(report)
