"""Small exact scans of random ellipsoids, standing in for a user's own."""

import numpy as np
from pytorch_lightning import Trainer, seed_everything

from tomosr.geometry import Geometry, Scan
from tomosr.simulate.scanner import photon_noise
from tomosr.simulate.shapes import Ellipsoid, line_integrals


def ellipsoids(seed):
    rng = np.random.default_rng(seed)
    holes = [
        Ellipsoid(rng.uniform(-7, 7, 3) * (0.3, 1, 1), rng.uniform(2, 4, 3) * (3, 1, 1), -0.01)
        for _ in range(4)
    ]
    return [Ellipsoid((0, 0, 0), (40, 15, 17), 0.03), *holes]


def scan_of(seed=0, views=96, arc=360, photons=None, **keys):
    usual = {"beam": "cone", "n_rows": 16, "n_columns": 40, "pixel": 1.5}
    usual |= {"source_origin": 200, "source_detector": 300}
    geometry = Geometry.circular(angles=np.arange(views) * arc / views, **usual | keys)
    clean = line_integrals(ellipsoids(seed), geometry, rays=2)
    return Scan(geometry, photon_noise(clean, photons, np.random.default_rng(seed)), f"scan {seed}")


def fitted(model, data, steps):
    """Through a user's own Trainer."""
    seed_everything(0, verbose=False)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(accelerator="cpu", max_steps=steps, enable_checkpointing=False, **quiet)
    trainer.fit(model, datamodule=data)
    return model.eval()
