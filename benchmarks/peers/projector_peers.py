"""RTK and ASTRA's CPU code, given our geometry and giving results in our axes.

Each function sets the peer up and returns the work to be timed. Scans must be circular and centred.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from tomosr.geometry import Geometry, Grid

Work = Callable[[], np.ndarray]


def rtk_fdk(geometry: Geometry, grid: Grid, projections: np.ndarray) -> Work:
    itk, kind = _itk()
    fdk = itk.RTK.FDKConeBeamReconstructionFilter[kind].New()
    fdk.SetInput(0, _rtk_volume(np.zeros(grid.shape, np.float32), grid))
    fdk.SetInput(1, _rtk_projections(projections, geometry))
    fdk.SetGeometry(_rtk_geometry(geometry))
    return lambda: _result(fdk)[::-1].transpose(1, 0, 2)


def rtk_joseph(geometry: Geometry, grid: Grid, volume: np.ndarray) -> Work:
    itk, kind = _itk()
    joseph = itk.RTK.JosephForwardProjectionImageFilter[kind, kind].New()
    joseph.SetInput(0, _rtk_projections(np.zeros(geometry.shape, np.float32), geometry))
    joseph.SetInput(1, _rtk_volume(volume, grid))
    joseph.SetGeometry(_rtk_geometry(geometry))
    return lambda: _result(joseph)


def astra_sirt(geometry: Geometry, grid: Grid, sinogram: np.ndarray, iterations: int) -> Work:
    """With the quickest projector that ASTRA has for each beam."""
    import astra

    detector = geometry.pixel[1], geometry.n_columns, np.radians(geometry.angles)
    if geometry.beam == "parallel":
        kernel, rays = "linear", astra.create_proj_geom("parallel", *detector)
    else:
        near, far = geometry.source_origin, geometry.source_detector
        kernel, rays = (
            "line_fanflat",
            astra.create_proj_geom("fanflat", *detector, near, far - near),
        )
    _, height, width = (grid.size / 2).tolist()
    window = astra.create_vol_geom(*grid.shape[1:], -width, width, -height, height)
    projector = astra.create_projector(kernel, rays, window)

    def run() -> np.ndarray:
        data = (
            astra.data2d.create("-sino", rays, sinogram[:, 0]),
            astra.data2d.create("-vol", window),
        )
        keys = {
            "ProjectorId": projector,
            "ProjectionDataId": data[0],
            "ReconstructionDataId": data[1],
        }
        algorithm = astra.algorithm.create({"type": "SIRT"} | keys)
        astra.algorithm.run(algorithm, iterations)
        image = astra.data2d.get(data[1])
        astra.algorithm.delete(algorithm)
        astra.data2d.delete(data)
        return image[None, ::-1]

    return run


def _itk() -> tuple[Any, Any]:
    try:
        import itk
    except ImportError:
        sys.exit("This row needs RTK: pip install 'tomosr[bench]'.")
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    return itk, itk.Image[itk.F, 3]


def _rtk_geometry(geometry: Geometry) -> Any:
    circle = _itk()[0].RTK.ThreeDCircularProjectionGeometry.New()
    for angle in geometry.angles.tolist():
        circle.AddProjection(geometry.source_origin, geometry.source_detector, angle)
    return circle


def _rtk_volume(volume: np.ndarray, grid: Grid) -> Any:
    """RTK turns about its y axis, and its z is our -y."""
    z, y, x = grid.voxel_size
    return _image(volume.transpose(1, 0, 2)[::-1], (x, z, y))


def _rtk_projections(projections: np.ndarray, geometry: Geometry) -> Any:
    return _image(projections, (*geometry.pixel[::-1], 1.0))


def _image(array: np.ndarray, spacing: tuple[float, ...]) -> Any:
    image = _itk()[0].image_from_array(np.ascontiguousarray(array))
    image.SetSpacing(spacing)
    image.SetOrigin(((1 - np.array(array.shape[::-1])) / 2 * spacing).tolist())
    return image


def _result(step: Any) -> np.ndarray:
    step.Update()
    return _itk()[0].array_from_image(step.GetOutput())
