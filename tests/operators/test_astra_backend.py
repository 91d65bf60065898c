"""The ASTRA back end, on stand-in GPUs; and on a real one, if there is one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.operators.balls import circular, wobbling
from tests.operators.setups import noise
from tomosr.geometry import Grid
from tomosr.operators import backend
from tomosr.operators.fdk import FDK
from tomosr.operators.projector import Projector
from tomosr.support.errors import GpuError, InputError

astra = pytest.importorskip("astra")
astra_backend = pytest.importorskip("tomosr.operators.astra_backend")

WIDE = {"angles": [10, 75, 150, 220, 290], "source_origin": 40, "source_detector": 60}
GEOMETRIES = {
    "cone": circular(**WIDE, pixel=(1.9, 1.5), center=24.2, roll=2),
    "parallel": circular(**WIDE, beam="parallel", pixel=(1.2, 1.0), tilt=3, center=21),
    "fan": circular(**WIDE, beam="fan", n_rows=1, center=24.2),
    "parallel row": circular(**WIDE, beam="parallel", n_rows=1, pixel=(3.0, 1.0)),
}


def grid_for(geometry):
    return Grid((1 if geometry.is_2d else 19, 26, 30), (0.9, 1.1, 0.8), (0.5, 1, -2))


def blob(shape):
    places = np.indices(shape) - (np.array(shape)[:, None, None, None] - 1) * 0.45
    spread = np.array(shape)[:, None, None, None] / 5
    return torch.tensor(np.exp(-((places / spread) ** 2).sum(0)), dtype=torch.float32)


def distance(found, expected):
    return ((found.cpu() - expected).norm() / expected.norm()).item()


def assert_all_freed(calls):
    assert calls
    for projector, *data in calls:
        with pytest.raises(astra.log.AstraError):
            astra.projector3d.volume_geometry(projector)
        for handle in data:
            with pytest.raises(astra.log.AstraError):
                astra.data3d.dimensions(handle)


@pytest.mark.skipif(backend.astra_obstacle() is None, reason="there is a GPU")
@pytest.mark.parametrize("operator", [Projector, FDK])
def test_without_a_gpu_astra_is_refused_and_auto_is_the_cpu(operator):
    with pytest.raises(InputError, match=r"needs an NVIDIA GPU.*backend=cpu"):
        operator(circular(), Grid((4, 4, 4), 1), backend="astra")
    assert not backend.uses_astra("auto")


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_vectors_are_astras_own(beam):
    geometry = circular(beam=beam, pixel=(2.0, 1.5))
    kind, extra = ("cone", (120, 60)) if beam == "cone" else ("parallel3d", ())
    theirs = astra.create_proj_geom(kind, 1.5, 2.0, 22, 46, np.radians(geometry.angles), *extra)
    ours = astra_backend.projection_geometry(geometry)
    assert ours["type"] == astra.geom_2vec(theirs)["type"]
    np.testing.assert_allclose(ours["Vectors"], astra.geom_2vec(theirs)["Vectors"], atol=1e-12)


@pytest.mark.parametrize(
    "geometry", [GEOMETRIES["cone"], GEOMETRIES["parallel"], wobbling(circular())]
)
def test_points_land_where_astra_says(geometry):
    rays, point = astra_backend.projection_geometry(geometry), (3.0, -5.0, 2.5)
    theirs = [astra.experimental.projectPoint(rays, *point, view) for view in range(5)]
    rows, columns = geometry.project([point])
    np.testing.assert_allclose(np.hstack([columns, rows])[:5], theirs, atol=1e-4)


def compare_back_ends(name, device, tolerance):
    geometry = GEOMETRIES[name]
    grid = grid_for(geometry)
    volume, images = blob(grid.shape), blob(geometry.shape)
    results = {}
    for choice, place in (("cpu", "cpu"), ("astra", device)):
        project, fdk = Projector(geometry, grid, choice), FDK(geometry, grid, backend=choice)
        x, y = volume.to(place, copy=True), images.to(place, copy=True).requires_grad_()
        reconstruction = fdk(y)
        (gradient,) = torch.autograd.grad(reconstruction, y, x)
        # Pixel by pixel, the ramp magnifies the difference between the two interpolations.
        results[choice] = project(x), project.T(y), reconstruction, (gradient * y).sum()
        assert torch.equal(x.cpu(), volume)
        assert torch.equal(y.cpu(), images)
    differences = list(map(distance, results["astra"], results["cpu"]))
    assert differences == pytest.approx([0] * 4, abs=tolerance)


@pytest.mark.parametrize("device", ["cpu", "cuda:0"])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_scaling_matches_the_cpu(gpu, name, device):
    assert backend.uses_astra("auto")
    gpu.used.clear()  # of that trial
    compare_back_ends(name, device, 0.02)
    assert gpu.used == {1 if device == "cpu" else 0}  # the rank's own, unless the data has one
    assert_all_freed(gpu.astra.calls)


def test_a_fan_on_coarse_voxels_is_left_to_the_cpu(gpu):
    """ASTRA's transpose would take one point of each voxel, and so alias."""
    geometry, grid = GEOMETRIES["fan"], Grid((1, 8, 8), 3.0)
    images = noise(geometry.shape)
    found, expected = (Projector(geometry, grid, each).T(images) for each in ("astra", "cpu"))
    assert distance(found, expected) < 0.02


@pytest.fixture
def project():
    return Projector(GEOMETRIES["cone"], grid_for(GEOMETRIES["cone"]))


def test_a_new_thread_works_on_the_ranks_own_gpu(gpu, project):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.cuda.current_device).result() == 0
        assert pool.submit(project, blob(project.grid.shape)).result().max() > 1
    assert gpu.used == {1}


def test_chunks_by_slab_and_view_equal_one_pass(gpu, project):
    volume = blob(project.grid.shape)
    whole = project.T(project(volume))
    assert len(gpu.astra.calls) == 2
    gpu.capacity = 8 * 16000
    assert distance(project.T(project(volume)), whole) < 1e-5
    assert len(gpu.astra.calls) == 2 + 2 * 4 * 2


def test_chunks_shrink_until_they_fit_and_none_is_added_twice(gpu, project):
    volume = blob(project.grid.shape)
    whole = project.T(project(volume))
    gpu.capacity, gpu.hidden = 500_000, 460_000
    assert distance(project.T(project(volume)), whole) < 1e-5
    gpu.hidden = 499_000
    with pytest.raises(GpuError, match=r"ran out of memory on cuda:1.*backend=cpu"):
        project(volume)


def test_astras_failure_is_retried_smaller_and_leaks_nothing(gpu, project):
    volume = blob(project.grid.shape)
    whole = project(volume)
    gpu.astra.failures = 3
    assert distance(project(volume), whole) < 1e-5
    gpu.astra.failures = 10**6
    with pytest.raises(GpuError, match=r"ASTRA failed on cuda:1 \(Failed to perform FP\)"):
        project(volume)
    assert_all_freed(gpu.astra.calls)


@pytest.mark.parametrize(("capacity", "hidden"), [(400_000, 0), (10**7, 10**7 - 400_000)])
def test_an_fdk_larger_than_the_gpu_is_filtered_and_summed_there(gpu, capacity, hidden):
    geometry, grid = circular(angles=range(0, 360, 3)), Grid((30, 64, 64), 0.45)
    images, fdk = blob(geometry.shape), FDK(geometry, grid)
    assert min(images.nbytes, 4 * grid.n_voxels) > 400_000
    whole = fdk(images)
    assert distance(whole, FDK(geometry, grid, backend="cpu")(images)) < 0.01
    assert fdk.slab_depth() == 30

    gpu.capacity, gpu.hidden, gpu.operations = capacity, hidden, set()
    assert distance(fdk.slab(images.numpy(), 3, 30), whole[3:]) < 1e-5
    assert {"_fft_r2c", "add_"} <= gpu.operations
    assert fdk.slab_depth() == (30 if hidden else 6)


needs_cuda = pytest.mark.skipif(backend.astra_obstacle() is not None, reason="needs a GPU")


@needs_cuda
@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_cuda_matches_the_cpu(name, device):
    compare_back_ends(name, device, 0.03)


@needs_cuda
def test_cuda_fdk_matches_astras_own():
    geometry, grid = circular(), Grid((20, 30, 30), 1)
    images = Projector(geometry, grid, "astra")(blob(grid.shape).cuda())
    theirs = torch.zeros(grid.shape, device="cuda")
    overwritten = images.transpose(0, 1).contiguous()
    volume_id = astra.data3d.link("-vol", astra_backend.volume_geometry(grid), theirs)
    images_id = astra.data3d.link("-sino", astra_backend.projection_geometry(geometry), overwritten)
    keys = {"type": "FDK_CUDA", "ProjectionDataId": images_id, "ReconstructionDataId": volume_id}
    algorithm = astra.algorithm.create(keys)
    torch.cuda.synchronize()
    astra.algorithm.run(algorithm)
    astra.algorithm.delete(algorithm)
    astra.data3d.delete([volume_id, images_id])
    assert distance(FDK(geometry, grid, backend="astra", overhang=0)(images), theirs.cpu()) < 0.02


@needs_cuda
def test_cuda_takes_any_tensor_on_any_stream_and_gpu():
    geometry = GEOMETRIES["cone"]
    project = Projector(geometry, grid_for(geometry), "astra")
    volume = blob(project.grid.shape)
    expected = project(volume)
    for index in range(torch.cuda.device_count()):
        with torch.cuda.stream(torch.cuda.Stream(index)):
            odd = volume.to(f"cuda:{index}").double().mT.contiguous().mT.expand(2, -1, -1, -1)
            found = project(odd.requires_grad_())
            found.sum().backward()
            assert found.device == odd.device
            assert distance(found[1], expected) < 1e-5
            assert distance(odd.grad[0], project.T(torch.ones(geometry.shape))) < 1e-5


@needs_cuda
def test_cuda_chunks_agree_and_memory_stays_steady():
    geometry = GEOMETRIES["cone"]
    grid = grid_for(geometry)
    volume, chunked = blob(grid.shape).cuda(), Projector(geometry, grid, "astra", "128kB")
    assert distance(chunked(volume), Projector(geometry, grid, "astra")(volume).cpu()) < 1e-3
    chunked.T(chunked(volume))
    allocated, free = torch.cuda.memory_allocated(), torch.cuda.mem_get_info()[0]
    for _ in range(100):
        chunked.T(chunked(volume))
    assert torch.cuda.memory_allocated() == allocated
    assert torch.cuda.mem_get_info()[0] > free - 2**25
