"""The report's figures and size. `in_browser.py` has how it looks and behaves."""

import html
import json
import re
import warnings

import pytest
import torch

import torch_genten as genten
from torch_genten.cli import main


def report(tmp_path, x, *flags, labels=None):
    genten.save(x, tmp_path / "x.safetensors", labels=labels)
    line = ["cp", str(tmp_path / "x.safetensors"), "--seed", "0", "--top", "1", *flags]
    with warnings.catch_warnings(action="always"):
        assert main([*line, "--report", str(tmp_path / "r.html")]) == 0
    return (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "flags", ["--loss bernoulli", "--loss gamma --complete", "--loss rayleigh --complete", ""]
)
def test_every_loss_gets_a_report(tmp_path, flags):
    x = (torch.rand(12, 5, 4) < 0.4).float().to_sparse()
    page = report(tmp_path, x, "--rank", "2", "--max-iter", "2", *flags.split())
    assert page.count("<article") == 2
    assert not re.search(r"\b(nan|inf)\b", page)


def test_only_the_shown_rank_s_warnings_are_repeated(tmp_path, capsys):
    x = torch.zeros(2, 2, 2).double()
    x[0, 0, 1] = x[0, 1, 0] = x[1, 0, 0] = 1  # it has no best fit at rank 2
    assert "have diverged" in report(tmp_path, x, "--rank", "1,2")
    capsys.readouterr()
    assert "of 2 have diverged" not in report(tmp_path, x, "--rank", "2,3")
    assert "of 2 have diverged" in capsys.readouterr().err


def test_a_million_labels(tmp_path):
    count = 1_000_000
    indices = torch.stack([torch.arange(count), torch.arange(count) % 7])
    values = torch.rand(count).index_fill(0, torch.tensor(765_432), 50)
    labels = {"user": [f"user <{n}>" for n in range(count)], "day": list("abcdefg")}
    page = report(tmp_path, (indices, values, (count, 7)), "--rank", "2", labels=labels)
    assert len(page.encode()) < 2_500_000
    users, days = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    assert (users["rows"][0][:2], len(days["rows"])) == (["user <765432>", 1], 7)
    assert f"the {len(users['rows']):,} heaviest can be found" in html.unescape(page)
