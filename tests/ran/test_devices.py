"""No GPU is at hand, so one is pretended: it computes on the CPU, and refuses what CUDA refuses."""

import io
import pickle
import threading

import numpy as np
import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

import ran_hep
from ran_hep import compute, methods
from ran_hep.basis.design import DesignMatrix
from ran_hep.basis.functions import Gaussians, LevelFunctions
from ran_hep.basis.networks import HiddenUnits, Perceptron
from ran_hep.uncertainties.jobs import FitJob
from tests.helpers import QUICK
from tests.ran.test_resuming import OMNIFOLD, PAPER, cut_off

GPU = torch.device("cuda")
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type"}


def tensors(things):
    for each in things:
        if isinstance(each, Tensor):
            yield each
        elif isinstance(each, list | tuple):
            yield from tensors(each)


def is_far(tensor):
    return getattr(tensor.untyped_storage(), "far", False)


def sent(tensor):
    """The mark is on the memory, so that views and parameters share it."""
    tensor.untyped_storage().far = True
    return tensor


class Pretended(TorchFunctionMode):
    operations = 0

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        given = list(tensors([*args, *kwargs.values()]))
        far = any(map(is_far, given))
        if name in {"to", "cpu"}:
            wanted, *_ = (
                (torch.device("cpu"),) if name == "cpu" else torch._C._nn._parse_to(*args[1:], **kwargs)
            )
            if wanted is not None:
                there = wanted.type == GPU.type
                return args[0] if there == far else sent(args[0].clone()) if there else args[0].clone()
        if name == "_parse_to":
            return function(*args, **kwargs)
        if kwargs.get("device") is not None:
            far, kwargs["device"] = torch.device(kwargs["device"]).type == GPU.type, "cpu"
        elif far:
            self.operations += 1
            if name == "__get__" and function.__self__ is Tensor.device:
                return GPU
            if name in {"numpy", "__array__"}:
                raise TypeError("A tensor on the GPU cannot become an array.")
            near = [each for each in given if each.ndim and not is_far(each)]
            if name in {"__getitem__", "__setitem__"} and is_far(args[0]):
                near = [each for each in near if each.is_floating_point()]  # indices may be on the CPU
            if near and name not in MAY_MIX:
                raise RuntimeError(f"{name} got tensors on two devices.")
        result = function(*args, **kwargs)
        if far and name not in MAY_MIX:
            for each in tensors([result]):
                sent(each)
        return result


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(methods, "pick_device", lambda name: GPU if name == "cuda" else torch.device("cpu"))
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the pretence holds in one thread
    yield Pretended()
    torch.set_num_threads(threads)


def test_the_pretended_device_refuses_what_cuda_does(gpu):
    with gpu:
        near, far = torch.ones(2), torch.ones(2).to(GPU)
        layer = torch.nn.Linear(2, 2).to(GPU)
        layer(far).sum().backward()
        assert (layer.weight.grad.device, far[1:].device, far.cpu().device.type) == (GPU, GPU, "cpu")
        for wrong in lambda: near + far, lambda: layer(near), lambda: near[far.long()], (2 * far).numpy:
            with pytest.raises((RuntimeError, TypeError), match=r"two devices|cannot become"):
                wrong()


def test_metal_is_driven_from_one_thread(monkeypatch):
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    monkeypatch.setattr(compute, "_uses_metal", threading.Event())
    monkeypatch.setattr(compute, "_threads", [2])
    monkeypatch.setattr(compute.os, "cpu_count", lambda: 2)
    for device in "cpu", "mps":
        compute.pick_device(device)
        used = set(compute.in_threads(lambda _: threading.get_ident(), range(8)))
        assert (used == {threading.get_ident()}) == (device == "mps")


def arrays():
    rng = np.random.default_rng(0)
    gen, truth = rng.normal(size=(2, 1000, 2))
    reco, data = (each + 0.3 * rng.normal(size=each.shape) for each in (gen, truth + 0.2))
    return gen, reco, data


def everything(gen, reco):
    rows = np.arange(len(gen))
    return {
        "training": QUICK,
        "bootstrap": 3,
        "ensemble": 2,
        "variations": {"shift": reco + 0.05},
        "nuisances": {"scale": reco * 1.05},
        "hidden": {"other": gen[:, 0] * gen[:, 1]},
        "gen_pass": rows % 11 > 0,
        "has_gen": rows % 22 > 0,
        "reco_pass": rows % 7 > 0,
    }


@pytest.mark.parametrize("case", ["everything", "paper", "omnifold", "moments"])
def test_every_method_runs_on_another_device(case, gpu, tmp_path):
    gen, reco, data = arrays()
    options = {
        "everything": everything(gen, reco),
        "paper": {"training": PAPER | {"generator_rate": 1e-4}},
        "omnifold": {"method": "omnifold", "training": OMNIFOLD},
        "moments": {"method": "moments", "bootstrap": 3},
    }[case]
    with gpu:
        far = ran_hep.unfold(gen, reco, data, device="cuda", **options)
        ran_hep.save(far, tmp_path / "model")
        far.model(gen)
    assert gpu.operations > 100
    near = ran_hep.unfold(gen, reco, data, device="cpu", **options)
    np.testing.assert_allclose(far.weights, near.weights, rtol=5e-3)
    for name, factors in near.variations.items():
        np.testing.assert_allclose(far.variations[name], factors, rtol=2e-2)


def test_a_card_resumes_and_is_written_from_another_device(plain, gpu, tmp_path, monkeypatch):
    monkeypatch.setenv("RAN_HEP_SAVE_SECONDS", "0")
    content = plain | {"training": QUICK | {"held_out": 0.2}, "uncertainties": {"bootstrap": 2}}
    with gpu:
        cut_off(content, tmp_path, 25, device="cuda")
        assert ran_hep.run(content, tmp_path, device="cuda").sensitivity


def test_no_job_takes_a_gpus_memory_to_a_worker(gpu, monkeypatch):
    gen, reco, data = arrays()
    call, travelled = FitJob.__call__, []

    class Packer(pickle.Pickler):
        def persistent_id(self, thing):
            if not isinstance(thing, Tensor):
                return None
            travelled.append(is_far(thing))
            return len(travelled)

    def packed(job):
        Packer(io.BytesIO()).dump(job)
        return call(job)

    monkeypatch.setattr(FitJob, "__call__", packed)
    with gpu:
        ran_hep.unfold(gen, reco, data, device="cuda", training=QUICK, variations={"shift": reco + 0.05})
    assert set(travelled) == {False}


@pytest.mark.parametrize("columns", [2, 70])  # few and many take different libraries
def test_dense_units_agree_with_sparse_ones(gpu, columns):
    rng = np.random.default_rng(0)

    def drawn(*shape):
        return torch.tensor(rng.normal(size=shape), dtype=torch.float32)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        units = LevelFunctions([5, 7], Gaussians(3), HiddenUnits([Perceptron(2, [4], "silu")], 3, 1.0))
    units.blobs.sharpness += 0.3
    inputs = torch.cat([drawn(50, 2), drawn(50, 2).sigmoid() * torch.tensor([5, 7])], 1)
    width = sum(units.widths)
    given = inputs, drawn(width), drawn(width, columns), drawn(50, columns)

    def sums(units, inputs, centre, theta, weights):
        values = DesignMatrix.of(units, inputs, centre)
        both = values.times(weights[:, 0]) + values.times(weights[:, 1])
        found = [values @ theta, values @ theta[:, 0], values.summed(weights), both.summed(weights[:, 0])]
        found += [both.squared(), both.products(values), values.take(np.arange(3, 20)).squared()]
        return values.splines is None, [each.cpu() for each in found]

    with torch.no_grad():
        near = sums(units, *given)
        with gpu:
            far = sums(units.to(GPU), *(each.to(GPU) for each in given))
    assert (near[0], far[0]) == (False, True)
    torch.testing.assert_close(far[1], near[1], rtol=1e-4, atol=1e-4)
