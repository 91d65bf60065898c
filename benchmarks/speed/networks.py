"""The speed of a training step: `python -m benchmarks networks [msd] [unet] [udnn] [subpixel]`.

Add `cpu_time` to count CPU time on one thread, which other jobs on the machine disturb less.
"""

import sys
import threading
import time
from functools import partial

import psutil
import torch
import torch.nn.functional as F

from benchmarks.common import timed
from benchmarks.peers.msd_reference import plain_msd
from benchmarks.tables import write_table
from tomosr.networks.msd import matmul
from tomosr.networks.msd.layout import TAPS, dilation
from tomosr.networks.msd.network import MSD
from tomosr.networks.precision import has_bfloat16, run_network
from tomosr.networks.subpixel import SubPixel, trimmed
from tomosr.networks.udnn import UDNN
from tomosr.networks.unet import UNet
from tomosr.operators.cpu.aligned import aligned_empty

TRAINING_STEPS = 80


def step(form, network, inputs):
    """The output, and the gradient of every parameter."""
    output = form(inputs)
    return output.detach(), *torch.autograd.grad(output.square().mean(), list(network.parameters()))


def distance(found, expected):
    return max(((a - b).norm() / b.norm()).item() for a, b in zip(found, expected, strict=True))


def with_peak_memory(work):
    """The result, and by how many GB the process grew at most."""
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    result = work()
    finished.set()
    watcher.join()
    return result, (max(sizes) - sizes[0]) / 1e9


def concatenating(network, planes):
    """MS-D as it is usually written. Zero padding makes this quicker than `plain_msd`."""
    for layer, kernels in enumerate(network.weight.split(network.reads.sum(1).tolist())):
        gap, bias = dilation(layer), network.bias[layer, None]
        new = F.conv2d(planes, kernels.view(1, -1, 3, 3), bias, padding=gap, dilation=gap)
        planes = torch.cat([planes, new.relu()], 1)
    return F.conv2d(planes, network.output_weight[:, :, None, None], network.output_bias)


def peak_flops(clock):
    """One core's rate on a matrix product that stays in the cache."""
    out, right = aligned_empty(90, 256), aligned_empty(90, 256)
    right.fill(1)
    left = right[:, :90].copy()
    seconds, _ = timed(
        lambda: [matmul.product(out, left, right, False) for _ in range(500)], 5, clock
    )
    return 500 * 2 * left.size * 256 / seconds


def msd(clock):
    torch.manual_seed(0)
    network, images = MSD(), torch.randn(1, 1, 256, 256)
    torch.nn.init.normal_(network.output_weight, std=0.1)  # at 0, the hidden gradients would be 0
    step(network, network, images[..., :8, :8])  # compiles
    ours = partial(step, network, network, images)
    result, memory = with_peak_memory(ours)

    threads, seconds = torch.get_num_threads(), {}
    for count in dict.fromkeys((1, threads)):
        torch.set_num_threads(count)
        seconds[count] = timed(ours, 10, clock)[0]
    usual = partial(step, partial(concatenating, network), network, images)
    (slow, _), slow_memory = with_peak_memory(lambda: timed(usual, 2, clock))
    difference = distance(result, step(partial(plain_msd, network), network, images))
    assert difference < 1e-3, f"the blocked form is {difference} from the plain one"

    flops = 3 * 2 * TAPS * int(network.reads.sum()) * images.numel()
    figures = {
        f"a step on {threads} threads, s": seconds[threads],
        "speed-up over the concatenating form": slow / seconds[threads],
        "speed-up over one thread": seconds[1] / seconds[threads],
        "memory that a step adds, GB": memory,
        "the same for the concatenating form": slow_memory,
        "share of one core's peak rate": flops / seconds[1] / peak_flops(clock),
        "relative difference from the plain form": difference,
    }
    return [{"MS-D of depth 100 on 256²": name, "Value": value} for name, value in figures.items()]


def blobs(batch, *shape):
    """Random shapes with sharp edges, of mean 0 and deviation 1."""
    coarse = torch.randn(batch, 1, *(size // 8 + 2 for size in shape))
    return F.interpolate(coarse, shape, mode=("bilinear", "trilinear")[len(shape) - 2]).sign()


def denoising(batch, size):
    clean = blobs(batch, size, size)
    return clean + 0.7 * torch.randn_like(clean), clean


def filling_rows(batch, size):
    clean = blobs(batch, 21, size)
    return (clean + 0.3 * torch.randn_like(clean))[:, :, ::2], clean[:, :, 1::2]


def sharpening(batch, size):
    fine = blobs(batch, *[4 * size] * 3)
    return F.avg_pool3d(fine, 4), trimmed(fine, [4 * each for each in SubPixel().margin])


# The network, its task, and the (batch, size) for timing and for training.
BFLOAT16 = {
    "unet": (UNet, denoising, (1, 256), (2, 32)),
    "udnn": (UDNN, filling_rows, (10, 256), (4, 64)),
    "subpixel": (SubPixel, sharpening, (1, 32), (1, 20)),
}


def trained_error(kind, task, size, form):
    """The error on unseen samples after a short training, from the same seed in each precision."""
    torch.manual_seed(0)
    network = kind()
    optimiser = torch.optim.Adam(network.parameters(), 1e-3, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-3, TRAINING_STEPS)
    for _ in range(TRAINING_STEPS):
        inputs, target = task(*size)
        optimiser.zero_grad()
        F.mse_loss(form(network, inputs), target).backward()
        optimiser.step()
        schedule.step()
    inputs, target = task(16, size[1])
    with torch.no_grad():
        return F.mse_loss(form(network.eval(), inputs), target).item()


def bfloat16(name, clock):
    kind, task, timing_size, training_size = BFLOAT16[name]
    forms = torch.nn.Module.__call__, run_network
    torch.manual_seed(0)
    network, inputs = kind(), task(*timing_size)[0]
    slow, fast = (
        timed(partial(step, partial(form, network), network, inputs), 3, clock)[0] for form in forms
    )
    exact, rounded = (trained_error(kind, task, training_size, form) for form in forms)
    assert rounded < 1.1 * exact, f"{name} trains to {rounded} in bfloat16, but {exact} in float32"
    return {
        "Network": name,
        "Input": " x ".join(map(str, inputs.shape)),
        "A step, s": fast,
        "Speed-up over float32": slow / fast,
        "Test error over float32's": f"{rounded / exact:.2f}",
    }


def main(words):
    names = [word for word in words if word != "cpu_time"] or ["msd", *BFLOAT16]
    if set(names) - {"msd", *BFLOAT16}:
        sys.exit(__doc__)
    clock = time.perf_counter
    if "cpu_time" in words:
        torch.set_num_threads(1)
        clock = time.thread_time
    if "msd" in names:
        write_table("msd", msd(clock))
    others = [name for name in names if name != "msd"]
    if others and not has_bfloat16(torch.device("cpu")):
        print("This CPU has no bfloat16, so the other networks run in float32.")
    elif others:
        write_table("bfloat16", [bfloat16(name, clock) for name in others])
