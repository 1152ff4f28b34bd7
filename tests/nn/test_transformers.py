"""Small models of transformers' are compressed, saved, opened again and adapted."""

import copy
import json
import pickle
from unittest import mock

import peft
import pytest
import safetensors.torch
import torch
import transformers as hf
from torch.utils._python_dispatch import TorchDispatchMode

from torch_genten.nn import CPLinear, compress, from_pretrained, load_compressed

pytestmark = pytest.mark.filterwarnings("ignore:.*(badly changed|times the multiply-adds)")

WORDS = {"vocab_size": 300, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
BLOCKS = {
    "hidden_size": 48,
    "intermediate_size": 96,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
}
MODELS = {
    "gpt2": lambda: hf.GPT2LMHeadModel(
        hf.GPT2Config(n_layer=2, n_embd=48, n_head=4, n_positions=32, **WORDS)
    ),
    "llama": lambda: hf.LlamaForCausalLM(
        hf.LlamaConfig(num_key_value_heads=2, tie_word_embeddings=True, **BLOCKS, **WORDS)
    ),
    "bert": lambda: hf.BertForMaskedLM(hf.BertConfig(**BLOCKS, **WORDS)),
    "t5": lambda: hf.T5ForConditionalGeneration(
        hf.T5Config(d_model=48, d_kv=12, d_ff=48, num_layers=1, num_heads=4, **WORDS)
    ),
    "vit": lambda: hf.ViTForImageClassification(hf.ViTConfig(image_size=8, patch_size=4, **BLOCKS)),
    "siglip": lambda: hf.SiglipVisionModel(
        hf.SiglipVisionConfig(image_size=8, patch_size=4, **BLOCKS)
    ),
}


def compressed(name, dtype=torch.float32, **options):
    model, tokens = MODELS[name]().eval().to(dtype), torch.randint(3, 300, (16, 12))
    batch = {"input_ids": tokens} | ({"decoder_input_ids": tokens} if name == "t5" else {})
    if model.main_input_name == "pixel_values":
        batch = {"pixel_values": torch.randn(16, 3, 8, 8, dtype=dtype)}
    options = {"ratio": 2, "layers": "*", "calibration": [batch]} | options
    return model, compress(model, **options)[0], batch


def size(model):
    return sum(p.numel() for p in model.parameters())


@pytest.mark.parametrize("name", MODELS)
def test_the_round_trip(name, tmp_path):
    model, smaller, batch = compressed(name)
    assert size(smaller) < 0.6 * size(model)
    for shard in ("1GB", "20KB"):
        folder = tmp_path / shard
        smaller.save_pretrained(folder, max_shard_size=shard)
        assert (folder / "model.safetensors").exists() == (shard == "1GB")
        back = from_pretrained(folder)
        back.tie_weights()
        assert (type(back), size(back), back.training) == (type(model), size(smaller), False)
        torch.testing.assert_close(back(**batch)[0], smaller(**batch)[0])
        with pytest.raises(RuntimeError, match="mismatched_sizes"):
            type(model).from_pretrained(folder)


def test_gpt2_of_low_rank_gives_its_own_logits():
    model, tokens = MODELS["gpt2"]().eval(), torch.randint(300, (2, 9))
    for weight in (p for p in model.parameters() if p.dim() == 2):
        weight.data = torch.randn(len(weight), 8) @ torch.randn(8, weight.shape[1]) / 30
    smaller = compress(model, ratio=2, layers="*")[0]
    torch.testing.assert_close(smaller(tokens).logits, model(tokens).logits, atol=1e-3, rtol=0)


def test_generation_dtype_and_a_second_trip(tmp_path):
    _, smaller, batch = compressed("gpt2", torch.bfloat16)
    smaller.generation_config.max_new_tokens = smaller.generation_config.min_new_tokens = 5
    copy.deepcopy(smaller).save_pretrained(tmp_path)
    pickle.loads(pickle.dumps(from_pretrained(tmp_path))).save_pretrained(tmp_path / "again")
    back, prompt = from_pretrained(tmp_path / "again"), batch["input_ids"][:1]
    assert back.dtype == torch.bfloat16
    assert back.generate(prompt).shape == (1, 17)
    assert torch.equal(back.generate(prompt), smaller.generate(prompt))


def test_opening_builds_nothing_of_the_full_size(tmp_path):
    model, smaller, _ = compressed("llama", calibration=None, ratio=4)
    smaller.save_pretrained(tmp_path)
    built = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and not result.is_meta:
                built.add(result.shape)
            return result

    with Recorder():
        from_pretrained(tmp_path)
    assert smaller.lm_head.expand.weight.shape in built
    assert model.lm_head.weight.shape not in built


def test_the_saved_file_also_loads_as_a_state_dict(tmp_path):
    model, smaller, batch = compressed("siglip")
    smaller.save_pretrained(tmp_path)
    state = safetensors.torch.load_file(tmp_path / "model.safetensors")
    smaller.load_state_dict(state)
    torch.testing.assert_close(load_compressed(model, state)(**batch)[1], smaller(**batch)[1])


@pytest.mark.parametrize("shards", [("1GB", "20KB"), ("20KB", "1GB")])
def test_the_later_of_two_saves_in_a_folder_is_opened(shards, tmp_path):
    for shard in shards:
        _, smaller, batch = compressed("vit", calibration=None)
        smaller.save_pretrained(tmp_path, max_shard_size=shard)
    torch.testing.assert_close(from_pretrained(tmp_path)(**batch)[0], smaller(**batch)[0])


def test_a_bad_folder_is_refused_with_its_cause(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"not a folder with a config\.json"):
        from_pretrained(tmp_path)
    compressed("vit", calibration=None)[1].save_pretrained(tmp_path, max_shard_size="20KB")
    shard, config = next(tmp_path.glob("model-00001*")), tmp_path / "config.json"
    shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(ValueError, match=f"{shard.name} is damaged"):
        from_pretrained(tmp_path)
    shard.unlink()
    with pytest.raises(FileNotFoundError, match=f"lacks {shard.name}"):
        from_pretrained(tmp_path)
    (tmp_path / "model.safetensors.index.json").write_text("[]")
    with pytest.raises(ValueError, match="not an index of shards"):
        from_pretrained(tmp_path)
    config.write_text(json.dumps(json.loads(config.read_text()) | {"architectures": ["pipeline"]}))
    with pytest.raises(ValueError, match="'pipeline', which is no model"):
        from_pretrained(tmp_path)


@pytest.mark.filterwarnings("ignore:.*(fan_in_fan_out|no longer tied)")
@pytest.mark.parametrize("targets", ["all-linear", r".*\.c_attn\.(reduce|expand)"])
def test_lora_trains_on_the_stages_and_merges_into_them(targets, tmp_path):
    _, smaller, batch = compressed("gpt2", ratio=4, shared_factors=False, calibration=None)
    before = smaller(**batch).logits
    adapted = peft.get_peft_model(smaller, peft.LoraConfig(r=2, target_modules=targets))
    adapted(**batch, labels=batch["input_ids"]).loss.backward()
    torch.optim.SGD(adapted.parameters(), lr=10).step()
    trained = adapted.eval()(**batch).logits
    assert not torch.allclose(trained, before, atol=1e-3)
    adapted.merge_and_unload().save_pretrained(tmp_path)
    back = from_pretrained(tmp_path)
    assert isinstance(back.transformer.h[0].attn.c_attn, CPLinear)
    torch.testing.assert_close(back(**batch).logits, trained, atol=1e-4, rtol=0)


def test_t5_s_output_layers_are_replaced_and_their_weights_are_not_built_in_a_call(tmp_path):
    _, smaller, batch = compressed("t5", layers="*.wo", shared_factors=False)
    smaller.save_pretrained(tmp_path)
    for model in (smaller, from_pretrained(tmp_path)):
        layers = [module for name, module in model.named_modules() if name.endswith(".wo")]
        assert [type(layer) for layer in layers] == [CPLinear] * 2
        with mock.patch.object(CPLinear, "_built_weight", side_effect=AssertionError):
            model(**batch)
