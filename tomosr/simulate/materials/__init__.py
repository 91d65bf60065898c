"""Made-up materials, and faulty scans of them, from which `recon=learned` learns its weights."""
