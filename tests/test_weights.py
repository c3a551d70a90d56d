"""Fixed and learned weights, and the state dicts that users have stored."""

import io
import pickle

import pytest
import safetensors.torch
import torch

from proxtorch import MumfordShah

# Format 1. Every later release must load these.
STORED = [
    {
        "lam": torch.tensor(0.25, dtype=torch.float64),
        "beta": torch.tensor(3.0, dtype=torch.float64),
    },
    {"log_lam": torch.tensor(0.25).log(), "log_beta": torch.tensor(3.0).log()},
]


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("learn", [(), "lam", ("lam", "beta")])
def test_a_state_dict_loads_whatever_is_learned(stored, learn):
    layer = MumfordShah(1, torch.tensor(1.0), learn=learn)
    layer.load_state_dict(stored)
    assert (layer.lam.item(), layer.beta.item()) == pytest.approx((0.25, 3))


def test_what_is_saved():
    assert MumfordShah(1, 1).state_dict().keys() == STORED[0].keys()
    assert MumfordShah(1, 1, learn=("lam", "beta")).state_dict().keys() == STORED[1].keys()
    with pytest.raises(RuntimeError, match=r"Missing key.*beta"):
        MumfordShah(1, 1).load_state_dict({"lam": torch.tensor(1.0)})


def _reloaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("number", [0.1, 25 / 255, 1 + 2**-50, 0.0, 1e-60, 1e60])
@pytest.mark.parametrize("start", [1.0, torch.tensor(1.0).double()], ids=["number", "tensor"])
def test_a_number_keeps_its_exact_value(number, start):
    saved, loaded = (torch.nn.Sequential(MumfordShah(lam, 1)) for lam in (number, start))
    loaded.load_state_dict(_reloaded(saved.state_dict()))
    assert loaded[0].lam.item() == number


def test_a_stored_double_keeps_its_exact_value():
    layer = MumfordShah(0.1, 1)
    layer.load_state_dict(STORED[0] | {"lam": torch.tensor(0.1 + 1e-12, dtype=torch.float64)})
    assert layer.lam.item() == 0.1 + 1e-12


def test_without_its_metadata_a_short_or_an_unchanged_number_is_still_exact():
    state = safetensors.torch.load(safetensors.torch.save(MumfordShah(0.1, 1 / 3).state_dict()))
    same, other = MumfordShah(1, 1 / 3), MumfordShah(1, 1)
    same.load_state_dict(state)
    other.load_state_dict(state)
    assert (same.lam.item(), same.beta.item()) == (0.1, 1 / 3)
    assert other.beta.item() == pytest.approx(1 / 3, rel=1e-7)


@pytest.mark.parametrize("learn", [(), "lam"])
def test_an_edited_entry_outranks_the_metadata(learn):
    state, layer = MumfordShah(0.1, 1).state_dict(), MumfordShah(1, 1, learn=learn)
    state["lam"] = torch.tensor(0.25)
    layer.load_state_dict(state)
    assert layer.lam.item() == pytest.approx(0.25)


def test_loading_leaves_the_callers_tensor_alone():
    given = torch.tensor(1.0)
    MumfordShah(given, 1).load_state_dict(STORED[0])
    assert given == 1


def test_a_learned_weight_stays_positive():
    layer = MumfordShah(0.1, 1, learn=("lam",))
    layer.lam.backward()
    torch.optim.SGD(layer.parameters(), lr=100).step()
    assert 0 < layer.lam < 0.1


@pytest.mark.parametrize("learn", [(), ("lam",)])
def test_assignment(learn):
    layer = MumfordShah(0.1, 1, learn=learn)
    layer.lam = 0.5
    assert layer.lam.item() == pytest.approx(0.5)
    assert len(list(layer.parameters())) == len(learn)
    with pytest.raises(ValueError, match="lam must be non-negative"):
        layer.lam = -1


def test_a_layer_that_format_1_pickled_whole():
    layer, z = MumfordShah(0.02, 2, iterations=2, learn=["lam"]), torch.rand(1, 1, 6, 7)
    expected = layer(z)
    del layer._noise_of, layer._scalars
    layer.log_lam.data = layer.log_lam.data[0]
    torch.testing.assert_close(pickle.loads(pickle.dumps(layer))(z), expected)
