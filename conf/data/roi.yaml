_target_: tomosr.data.ROIDataModule
overview: null        # the whole sample, as a scan or a volume; null simulates the phantom
zooms: []             # parts of it at a higher magnification, as scans or volumes
method: auto          # subpixel | a | b; auto is a if `slab` or a 2D model= is given, else subpixel
slab: null            # slices that a 2D network sees, an odd number; 9 for method a, 1 for b
factor: null          # fine voxels to an overview voxel's side; the magnification ratio, rounded
register: true        # find each zoom, wherever it is, and its grey levels; false trusts its description
voxels: auto          # fine voxels of large zooms to prepare; auto follows the length of training
batch_size: 1         # samples a step
steps_per_epoch: 200  # between validations
num_workers: 0        # processes that draw batches; they change no result
