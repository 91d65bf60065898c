"""UDNN sinogram upsampling (Bellos et al.)."""
