# Filtered back projection: FDK for a cone beam, FBP for fan and parallel beams.
name: fdk
filter: ram-lak  # from sharpest to smoothest: ram-lak, shepp-logan, cosine, hamming, hann, blackman
engine: auto     # direct | fourier (fan and parallel beams); auto takes the quicker that suits the scan
