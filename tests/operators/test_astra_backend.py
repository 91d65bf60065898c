"""The ASTRA back end, with real links and geometries but the GPU's two calls done in NumPy."""

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

from tests.operators.balls import circular, wobbling
from tomosr.geometry import Grid
from tomosr.operators import backend
from tomosr.operators.fdk import FDK
from tomosr.operators.projector import Projector
from tomosr.support.errors import InputError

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


class PretendGpu:
    """Does what ASTRA documents, knowing only what it reads back from ASTRA's own objects."""

    def __init__(self, monkeypatch):
        self.calls, self.configs, self.failures = [], {}, 0
        create = astra.projector3d.create

        def remember(config):
            handle = create(config)
            self.configs[handle] = config
            return handle

        monkeypatch.setattr(astra.experimental, "do_composite_FP", self.forward)
        monkeypatch.setattr(astra.experimental, "do_composite_BP", self.back)
        monkeypatch.setattr(astra.projector3d, "create", remember)
        monkeypatch.setattr(backend, "astra_obstacle", lambda: None)
        monkeypatch.setattr(astra_backend, "chosen_gpu", lambda _: torch.device("cpu"))
        monkeypatch.setattr(astra_backend, "free_bytes", lambda _: 10**9)

    def unpack(self, projector, volumes, stacks):
        self.calls.append((projector, *volumes, *stacks))
        if self.failures:
            self.failures -= 1
            raise astra.log.AstraError("out of memory")
        window = astra.data3d.get_geometry(volumes[0])["options"]
        low, high = (np.array([window[f"Window{end}{x}"] for x in "XYZ"]) for end in ("Min", "Max"))
        volume, images = astra.data3d.get_shared(volumes[0]), astra.data3d.get_shared(stacks[0])
        rays = astra.data3d.get_geometry(stacks[0])
        views = rays["Vectors"].reshape(-1, 4, 3)
        return volume, images, low, (high - low) / volume.shape[::-1], views, "cone" in rays["type"]

    def forward(self, *handles):
        volume, images, low, voxel, views, cone = self.unpack(*handles)
        rows, columns = (np.arange(n) - (n - 1) / 2 for n in images.shape[::2])
        for view, (source, middle, u, v) in enumerate(views):
            points = middle + rows[:, None, None] * v + columns[:, None] * u
            rays = points - source if cone else 0 * points + source
            rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
            nearest = points - rays * (points * rays).sum(-1, keepdims=True)
            steps = nearest + np.arange(-20, 20, 0.8)[:, None, None, None] * rays
            indices = np.moveaxis((steps - low) / voxel - 0.5, -1, 0)[::-1]
            samples = map_coordinates(volume, indices, order=1, mode="grid-constant")
            images[:, view] = 0.8 * samples.sum(0)

    def back(self, projector, *handles):
        volume, images, low, voxel, views, cone = self.unpack(projector, *handles)
        points = low + (np.moveaxis(np.indices(volume.shape)[::-1], 0, -1) + 0.5) * voxel
        flat = self.configs[projector].get("ProjectionKernel") == "2d_weighting"
        volume[:] = 0
        for view, (source, middle, u, v) in enumerate(views):
            inverse = np.linalg.inv(np.stack([u, v, middle - source if cone else source]))
            a, b, depth = np.moveaxis((points - (source if cone else middle)) @ inverse, -1, 0)
            zoom = 1 / depth if cone else 1
            at = b * zoom + (len(images) - 1) / 2, a * zoom + (images.shape[2] - 1) / 2
            weight = voxel.prod() / np.linalg.norm(np.cross(u, v)) * zoom**2
            if flat:
                weight = voxel[:2].prod() / np.linalg.norm(u) * zoom
            volume += weight * map_coordinates(images[:, view], at, order=1, mode="grid-constant")

    def assert_all_freed(self):
        assert self.calls
        for projector, *data in self.calls:
            with pytest.raises(astra.log.AstraError):
                astra.projector3d.volume_geometry(projector)
            for handle in data:
                with pytest.raises(astra.log.AstraError):
                    astra.data3d.dimensions(handle)


@pytest.fixture
def gpu(monkeypatch):
    return PretendGpu(monkeypatch)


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
    assert max(map(distance, results["astra"], results["cpu"])) < tolerance


@pytest.mark.parametrize("name", GEOMETRIES)
def test_scaling_matches_the_cpu(gpu, name):
    compare_back_ends(name, "cpu", 0.02)
    gpu.assert_all_freed()


def test_chunks_by_slab_and_view_equal_one_pass(gpu, monkeypatch):
    geometry = GEOMETRIES["cone"]
    project = Projector(geometry, grid_for(geometry), "astra")
    volume = blob(project.grid.shape)
    whole = project.T(project(volume))
    assert len(gpu.calls) == 2
    monkeypatch.setattr(astra_backend, "free_bytes", lambda _: 8 * 16000)
    assert distance(project.T(project(volume)), whole) < 1e-5
    assert len(gpu.calls) == 2 + 2 * 4 * 2


def test_a_failure_is_retried_once_and_leaks_nothing(gpu):
    project = Projector(GEOMETRIES["fan"], grid_for(GEOMETRIES["fan"]), "astra")
    gpu.failures = 1
    assert project(blob(project.grid.shape)).max() > 1
    gpu.failures = 2
    with pytest.raises(astra.log.AstraError):
        project(blob(project.grid.shape))
    gpu.assert_all_freed()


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
