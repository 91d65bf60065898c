"""`recon=learned`: a pretrained network that alternates with steps towards the measured views."""
