"""A model's HTML, and the progress bar in a real Jupyter kernel."""

from xml.etree import ElementTree

import pytest
import torch
from jupyter_client.manager import start_new_kernel

import torch_genten as genten

HOSTILE = '<script>alert("$x$")</script>&'


@pytest.mark.parametrize(
    ("solver", "rank", "loss"),
    [(genten.gcp, 1, "poisson"), (genten.cp_als, 9, "least squares"), (genten.tucker, 1, "ranks")],
)
def test_the_html_names_loss_and_modes_and_keeps_labels_as_text(solver, rank, loss):
    labels = {"<b>shop</b>": [HOSTILE, "b"], "day": ["mon", "tue", "wed"]}
    page = solver(torch.tensor([[3.0, 6, 9], [1, 2, 3]]), rank, labels=labels)._repr_html_()
    root = ElementTree.fromstring(page.replace("<br>", " "))
    text = "".join(root.itertext())
    assert "2 <b>shop</b> × 3 day" in text
    assert loss in text
    assert root.find(".//script") is None
    assert (f"{HOSTILE} (75.0%)" in text) == (solver is genten.gcp)
    assert ("1 more components" in text) == (rank == 9)


def test_a_kernel_shows_the_model_and_a_long_fit_s_progress():
    manager, client = start_new_kernel()
    messages = []
    code = """
import time, torch, torch_genten as genten
x = torch.rand(5, 5, 5)
genten.cp_als(x, 1)
genten.gcp(x, 1, tol=0, max_iter=3, callback=lambda *_: time.sleep(0.5))
"""
    try:
        client.execute_interactive(code, output_hook=messages.append, timeout=120)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    printed = "".join(message["content"].get("text", "") for message in messages)
    assert "gcp: " in printed
    assert "cp_als" not in printed
    (result,) = (m["content"]["data"] for m in messages if m["msg_type"] == "execute_result")
    assert "poisson loss" in result["text/html"]
